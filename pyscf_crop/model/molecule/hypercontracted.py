"""Coulomb and exchange of a large molecule, by least-squares tensor hypercontraction.

    (ij|kl) = sum_gh f_i(g) f_j(g) Z[g, h] f_k(h) f_l(h),    Z = zeta zeta^T,

on a few points g for each basis function (Parrish, Hohenstein, Martínez and Sherrill 2012).
zeta[g, P] is fitted to the three-centre integrals (ij|P), which are never stored.
Memory goes as n^2, and an exchange matrix as n^3.
"""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ...support.threads import meanwhile, parallel_map, workers
from ..interface import Method
from ..precision import single
from .points import interpolation_points
from .three_centre import OverlappingPairs, exchange_operator, negligible_product, orthonormal_fit

ROWS = 384  # points in a strip: enough for fast matrix products, and few enough to stay in the cache
# Added to the unit diagonal of the normal equations: the root of single precision's rounding, which a smaller
# one amplifies wherever the points are nearly redundant, as they are in an aromatic ring.
RIDGE = 3e-4
# Eigenvalue of the overlap below which a direction is left out of the fit, whose integrals are in single
# precision. The values at the points still describe it.
DEPENDENT = 1e-4
FIT_RIDGE = 1e-6  # more dependent fitting functions would only amplify that rounding


class HypercontractedIntegrals:
    """`orbitals` are weighted by how much they matter, and `count` is the number of points."""

    def __init__(self, mol: Any, aux: Any, method: Method, orbitals: np.ndarray, count: int) -> None:
        self._size = mol.nao
        fitting = meanwhile(lambda: _fitting_functions(aux, method), mol.nao)
        points = interpolation_points(mol, orbitals, count)
        height = self._height = _strip_height(len(points), workers(mol.nao))
        self.strips = [slice(i, min(i + height, len(points))) for i in range(0, len(points), height)]
        fit, share = fitting()
        del fitting
        weighted, duals = self._evaluate(mol, points, orbitals)
        self.zeta = self._projected_integrals(mol, aux, duals, fit)
        del duals, fit
        self._solve_normal_equations(weighted)
        self.kernel = []
        if method.has_exchange:
            self.kernel = self._map(lambda rows: np.dot(self.zeta[rows], share) @ self.zeta[: rows.stop].T)
            for rows, strip in zip(self.strips, self.kernel, strict=True):
                strip[:, rows] /= 2  # the lower triangle and its transpose both have this block
        self.nbytes = sum(array.nbytes for array in (self.values, self.zeta, *self.kernel))

    @staticmethod
    def memory(n: int, naux: int, count: int, exchange: bool) -> tuple[int, int]:
        """Bytes held, work arrays included, and bytes at the peak of the set-up."""
        triangle = count * (count + ROWS) // 2
        held = 4 * (count * (3 * n + naux + ROWS * workers(n)) + exchange * triangle)
        return held, max(held, 4 * triangle + 12 * count * (n + naux), 32 * naux**2 + 20 * count * n)

    def coulomb(self, dm: np.ndarray) -> np.ndarray:
        values, dm = self.values, single(dm)
        density = np.concatenate(
            self._map(lambda rows: np.einsum("gi,gi->g", values[rows] @ dm, values[rows]))
        )
        result = self._to_basis((self.zeta @ (density @ self.zeta))[:, None] * values)
        return (result + result.T) / 2

    def exchange(self, dm: np.ndarray, sign: int) -> np.ndarray:
        """For a real `dm` that is symmetric (`sign` 1) or antisymmetric (-1)."""
        values, dm = self.values, single(dm)
        half = np.empty_like(values)

        def strip(rows: slice) -> None:
            pairs = values[rows] @ dm @ values[: rows.stop].T
            pairs *= self.kernel[rows.start // self._height]
            np.matmul(pairs, values[: rows.stop], out=half[rows])

        self._map(strip)
        result = self._to_basis(half)
        return result + sign * result.T

    def _to_basis(self, half: np.ndarray) -> np.ndarray:
        """sum_g f_i(g) half[g, j]"""
        parts = np.array_split(half, workers(self._size), axis=1)
        return np.hstack(parallel_map(lambda part: self.values.T @ part, parts, self._size))

    def _map(self, function: Any) -> list[Any]:
        """`function` of every strip. The later ones are longer, so they start first."""
        return parallel_map(function, self.strips[::-1], self._size)[::-1]

    def _evaluate(self, mol: Any, points: np.ndarray, orbitals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep f_i(g). Return the orbitals there, W, scaled to rows of unit length, and u = W C^T."""
        self.values, duals = (np.empty((len(points), mol.nao), np.float32) for _ in range(2))
        weighted, orbitals = np.empty((len(points), orbitals.shape[1]), np.float32), single(orbitals)

        def evaluate(rows: slice) -> None:
            values = single(mol.eval_gto("GTOval", points[rows]))
            at_points = values @ orbitals
            scale = np.linalg.norm(at_points, axis=1)[:, None]
            weighted[rows] = single(at_points / scale)
            self.values[rows], duals[rows] = values / scale, single(weighted[rows] @ orbitals.T)

        self._map(evaluate)
        return weighted, duals

    def _projected_integrals(self, mol: Any, aux: Any, duals: np.ndarray, fit: np.ndarray) -> np.ndarray:
        """sum_ij u_i(g) u_j(g) (ij|P), the right-hand side, for the u in `duals` and P in `fit`."""
        result = np.zeros((len(duals), aux.nao), np.float32)
        pairs, batch = OverlappingPairs(mol, negligible_product(DEPENDENT)), 3 * workers(mol.nao)

        def integrals_of(atom: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            own, partners = pairs.functions(atom)
            integrals = single(pairs.integrals(atom, aux))
            integrals[:, partners < own[0]] *= 2  # for the pair (j, i)
            return own, partners, integrals.reshape(-1, aux.nao)

        for start in range(0, len(pairs.atoms), batch):  # in a batch, light and heavy atoms even out
            blocks = parallel_map(integrals_of, pairs.atoms[start : start + batch], mol.nao)

            def add(rows: slice, blocks: list[Any] = blocks) -> None:
                for own, partners, integrals in blocks:
                    products = duals[rows, own, None] * duals[rows].take(partners, axis=1)[:, None]
                    result[rows] += products.reshape(len(products), -1) @ integrals

            self._map(add)
        return np.concatenate(self._map(lambda rows: result[rows] @ fit))

    def _solve_normal_equations(self, weighted: np.ndarray) -> None:
        """zeta <- ((W W^T)^2 + RIDGE)^-1 zeta, by a Cholesky factor that stores one triangle only."""
        strips, zeta = self.strips, self.zeta
        factor = self._map(lambda rows: single(np.square(weighted[rows] @ weighted[: rows.stop].T)))
        inverses = []
        for index, (rows, strip) in enumerate(zip(strips, factor, strict=True)):
            done, one = strip[:, : rows.start], np.eye(len(strip))
            lower = np.linalg.cholesky(strip[:, rows] + RIDGE * one)
            inverses.append(single(solve_triangular(lower, one, lower=True)))

            def eliminate(later: np.ndarray, rows: slice = rows, done: np.ndarray = done) -> None:
                later[:, rows] = (later[:, rows] - later[:, : rows.start] @ done.T) @ inverses[-1].T
                later[:, -len(later) :] -= later[:, rows] @ later[:, rows].T

            parallel_map(eliminate, factor[index + 1 :], self._size)

        def substitute(columns: slice) -> None:
            x = zeta[:, columns].copy()
            for rows, strip, inverse in zip(strips, factor, inverses, strict=True):
                x[rows] = inverse @ (x[rows] - strip[:, : rows.start] @ x[: rows.start])
            for rows, strip, inverse in zip(strips[::-1], factor[::-1], inverses[::-1], strict=True):
                x[rows] = inverse.T @ x[rows]
                x[: rows.start] -= strip[:, : rows.start].T @ x[rows]
            zeta[:, columns] = x

        width = min(ROWS, -(-zeta.shape[1] // workers(self._size)))
        parallel_map(substitute, [slice(i, i + width) for i in range(0, zeta.shape[1], width)], self._size)


def _fitting_functions(aux: Any, method: Method) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal fitting functions, and the exchange operator between them: a number or a matrix."""
    fit = orthonormal_fit(aux, FIT_RIDGE)
    share = exchange_operator(aux, fit, method) if method.omega else np.array(method.short)
    return single(fit), share.astype(np.float32)


def _strip_height(points: int, threads: int) -> int:
    """At most `ROWS`, and such that the threads get equal numbers of strips."""
    strips = threads * max(2, -(-points // (threads * ROWS)))
    return max(-(-points // strips), ROWS // 6)
