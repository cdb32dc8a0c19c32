"""Density-fitted Coulomb and exchange, stored in single precision unless CASSCF asks for double.

    (ij|kl) = sum_P B[ij, P] B[kl, P],    with fitting functions P that are orthonormal under 1/r.

B is the product of the integrals (ij|Q) with a triangular matrix T, and that product takes most of the set-up
of a large molecule. It amplifies the rounding of the integrals, by the condition numbers of both bases. Where
that would matter, B is made in double precision and only then rounded. Otherwise the integrals are stored,
and T is applied to each fitted density, which is a mere vector.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ...support.threads import parallel_map, parallel_sum, product, workers
from ..precision import single
from .three_centre import OverlappingPairs, pivoted_root

RANK_CUT = 2e-4  # of the largest eigenvalue of a density change; below the fitting error
ROUNDING = 1e-9  # of a density's largest element; a smaller pivot is lost in single precision
INDEPENDENT = 1e-3  # the lowest eigenvalue of the overlap in a double-zeta basis
# Eh. A natural auxiliary function with less self-repulsion than this is left out of the exchange, which then
# errs by 5e-4 of a step's residual.
WEAK = 0.003
SCREENING = 0.03  # Eh; with less, its Coulomb response is weaker than that of exchange and correlation
NATURAL = 1.5  # natural auxiliary functions for each basis function, at most; about 1 is usual
AMPLIFIED = 3e-4  # the relative error that rounding the integrals may cause; a third of the fitting error
RIDGE = 1e-13  # keeps the overlaps of single-precision vectors positive, however dependent they are
WORK = 2**19  # elements in a work array that stays in the cache


class FittedCoulomb:
    """B for the `pairs` with j <= i. An exact Coulomb matrix costs two passes over it.

    Attributes
    ----------
    tensor : ndarray
        B[ij, P]; or (ij|Q), until a method needs B itself.
    """

    def __init__(self, size: int, pairs: OverlappingPairs, naux: int, dtype: type = np.float32) -> None:
        self._size, self._pairs, self._dtype = size, pairs, dtype
        triangles = [pairs.lower_triangle(atom) for atom in pairs.atoms]
        self._ends = np.cumsum([0, *(len(rows) for rows, _ in triangles)])
        self._rows, self._columns = map(np.concatenate, zip(*triangles, strict=True))
        self._flat = size * self._rows + self._columns
        self._weights = np.where(self._rows == self._columns, 0.5, 1).astype(np.float32)
        self.tensor: np.ndarray = np.empty((len(self._rows), naux), dtype)
        self._index = np.full((size, size), -1)  # of each pair in `tensor`
        self._index[self._rows, self._columns] = np.arange(len(self._rows))
        self._index[self._columns, self._rows] = np.arange(len(self._rows))
        self.naux = naux
        self._pending: np.ndarray | None = None  # T, while `tensor` has not been multiplied by it

    @property
    def nbytes(self) -> int:
        return self.tensor.nbytes + (0 if self._pending is None else self._pending.nbytes)

    def compute(self, aux: Any, fit: np.ndarray, least_overlap: float = 0.0) -> None:
        """Compute the integrals. `fit` is T. It is applied at once, unless the lowest eigenvalue of the
        overlap is given and shows that rounding the integrals is harmless."""
        rounding = np.finfo(np.float32).eps / 2
        if rounding * np.linalg.norm(fit, axis=0).max() < AMPLIFIED * np.sqrt(least_overlap):
            self._pending = fit

        def fill(atom: int) -> None:
            own, partners = self._pairs.functions(atom)
            integrals = self._pairs.integrals(atom, aux).transpose(2, 0, 1).reshape(len(fit), -1)
            integrals = integrals.compress((partners <= own[:, None]).ravel(), axis=1).T
            block = self.tensor[self._ends[atom] : self._ends[atom + 1]]
            if self._pending is None:
                _multiply(integrals, fit, out=block)
            else:
                block[:] = _rounded(integrals, self._dtype)

        parallel_map(fill, self._pairs.atoms[::-1], self._size)

    def borrow(self, cderi: np.ndarray, first: int = 0) -> None:
        """Fill B from PySCF's own tensor [P, ij], or from the block of it that begins with the `first` P."""
        packed = self._rows * (self._rows + 1) // 2 + self._columns

        def fill(rows: slice) -> None:
            block = _rounded(cderi.take(packed[rows], axis=1), self._dtype)
            self.tensor[rows, first : first + len(cderi)] = block.T

        parallel_map(fill, self._blocks(WORK // 4), self._size)

    def fit(self, dms: np.ndarray) -> np.ndarray:
        """The charge density of each of the `dms`, as [m, P]."""
        both = (dms + dms.swapaxes(1, 2)).reshape(len(dms), -1)
        packed = both.take(self._flat, axis=1).astype(self._dtype) * self._weights
        fits = parallel_sum(lambda rows: packed[:, rows] @ self.tensor[rows], self._shares(), self._size)
        return fits if self._pending is None else (fits @ self._pending).astype(np.float32)

    def potentials(self, fits: np.ndarray) -> np.ndarray:
        """The Coulomb matrix of each charge density."""
        if self._pending is not None:
            fits = (fits @ self._pending.T).astype(np.float32)
        parts = parallel_map(lambda rows: fits @ self.tensor[rows].T, self._shares(), self._size)
        return np.hstack([*parts, np.zeros((len(fits), 1), np.float32)]).take(self._index, axis=1)

    def half_transformed(self, orbitals: np.ndarray, fitting: slice = slice(None)) -> np.ndarray:
        """sum_j B[ij, P] C[j, k] as [i, k, P], for the `orbitals` C and these `fitting` functions."""
        self._finish()
        tensor = self.tensor[:, fitting]
        result: np.ndarray = np.empty((self._size, orbitals.shape[1], tensor.shape[1]), self._dtype)

        def fill(functions: np.ndarray) -> None:
            for i in functions:
                partners = self._index[i] >= 0
                np.matmul(orbitals[partners].T, tensor[self._index[i, partners]], out=result[i])

        parallel_map(fill, np.array_split(np.arange(self._size), 4 * workers(self._size)), self._size)
        return result

    def unpacked(self, functions: np.ndarray) -> np.ndarray:
        """sum_P B[ij, P] U[P, Q] as [Q, i, j], for the `functions` U."""
        self._finish()
        result = np.empty((functions.shape[1], self._size, self._size), np.float32)
        packed = np.zeros((functions.shape[1], len(self.tensor) + 1), np.float32)

        def transform(rows: slice) -> None:
            packed[:, rows] = functions.T @ self.tensor[rows].T

        def unpack(q: int) -> None:
            packed[q].take(self._index, out=result[q], mode="wrap")

        parallel_map(transform, self._blocks(4 * WORK), self._size)
        parallel_map(unpack, range(len(result)), self._size)
        return result

    def _finish(self) -> None:
        """Make `tensor` B."""
        if self._pending is None:
            return
        fit, self._pending = single(self._pending), None

        def multiply(rows: slice) -> None:
            _multiply(self.tensor[rows].copy(), fit, out=self.tensor[rows])

        parallel_map(multiply, self._blocks(2 * WORK), self._size)

    def _shares(self) -> list[slice]:
        return self._blocks(-(-len(self.tensor) // workers(self._size)) * self.tensor.shape[1])

    def _blocks(self, elements: int) -> list[slice]:
        count, step = len(self.tensor), max(elements // self.tensor.shape[1], 1)
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]


class FittedExchange:
    """Exchange in natural auxiliary functions Q (Kállay 2014), which are far fewer than the P.

    They are the combinations of the P that matter most to the products of the `holes` with all `orbitals`,
    which are weighted. `root` is R in the exchange operator R R^T between the P: a number, or a matrix
    under range separation. Memory goes as n^3, and an exchange matrix as n^3 times the electrons.

    Attributes
    ----------
    tensor : ndarray
        B[Q, i, j], with the share of exchange in it.
    screening : ndarray
        The part of B whose Coulomb response is strong enough to matter in a preconditioner.
    orthonormal : ndarray
        The combinations of its functions that are orthonormal under 1/r.
    """

    def __init__(
        self,
        coulomb: FittedCoulomb,
        root: np.ndarray,
        holes: np.ndarray,
        orbitals: np.ndarray,
        least_overlap: float,
    ) -> None:
        # In a nearly dependent basis, a large eigenvalue of a density change may hold next to no charge.
        self._rank_cut = RANK_CUT * min(1.0, np.sqrt(least_overlap / INDEPENDENT))
        n, naux = len(orbitals), coulomb.tensor.shape[1]
        gram = _gram_of_products(coulomb, single(holes), single(orbitals))
        gram = product(root.T, gram, root) if root.ndim else root**2 * gram
        strengths, functions = _strongest(gram, self.most_functions(n, naux))
        functions = product(root, functions) if root.ndim else root * functions
        self.tensor = coulomb.unpacked(single(functions))
        # The squared length of a function is its share of exchange, so the quotient is its Coulomb strength.
        weak = np.count_nonzero(strengths < SCREENING * (functions**2).sum(axis=0))
        values, vectors = np.linalg.eigh(functions[:, weak:].T @ functions[:, weak:].astype(float))
        self.screening, self.orthonormal = self.tensor[weak:], single(vectors / np.sqrt(values))
        self.nbytes = self.tensor.nbytes

    @staticmethod
    def most_functions(n: int, naux: int) -> int:
        """A small molecule can afford all that are not weak."""
        return min(naux, max(int(NATURAL * n), 4 * WORK // n**2))

    def exchange(self, dm: np.ndarray, sign: int) -> np.ndarray:
        """K = sum_Q B_Q D B_Q, for a real `dm` that is symmetric (`sign` 1) or antisymmetric (-1)."""
        n = len(dm)
        if sign < 0:
            dm = single(dm)
            result = self._summed(lambda b: b.reshape(-1, n).T @ (dm @ b).reshape(-1, n), n)
            return (result - result.T) / 2
        values, vectors = np.linalg.eigh(dm)  # a change of the density has at most twice the occupied rank
        roots = single(vectors * np.sqrt(abs(values))).T
        cut = self._rank_cut * abs(values).max()
        return self._of_factor(roots[values > cut]) - self._of_factor(roots[values < -cut])

    def of_density(self, dm: np.ndarray) -> np.ndarray | None:
        """K for a whole density, which has half the rank of a change. None if it has negative occupations."""
        rounding = ROUNDING * abs(dm).max()
        factor = pivoted_root(dm, rounding)
        if abs(factor @ factor.T - dm).max() > 10 * rounding:
            return None
        return self._of_factor(single(factor.T))

    def _of_factor(self, factor: np.ndarray) -> np.ndarray:
        """K for the density L^T L, with this `factor` L."""

        def of_block(b: np.ndarray) -> np.ndarray:
            half = (factor @ b).reshape(-1, factor.shape[1])
            return half.T @ half

        return self._summed(of_block, max(len(factor), 1))

    def _summed(self, function: Any, rank: int) -> np.ndarray:
        """The sum of `function` over blocks of Q."""
        n = self.tensor.shape[-1]
        step = max(WORK // 4 // (rank * n), 1)  # a smaller block is still cached when it is used again

        def of_share(share: np.ndarray) -> np.ndarray:
            result = np.zeros((n, n), np.float32)
            for start in range(0, len(share), step):
                result += function(share[start : start + step])
            return result

        return parallel_sum(of_share, np.array_split(self.tensor, workers(n)), n)


def _gram_of_products(coulomb: FittedCoulomb, holes: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
    """sum_ip B[ip, P] B[ip, Q], for the `holes` i and the `orbitals` p."""
    half, n = coulomb.half_transformed(holes), len(orbitals)

    def gram_of(group: np.ndarray) -> np.ndarray:
        gram = np.zeros((coulomb.naux, coulomb.naux), np.float32)
        for hole in group:
            products = orbitals.T @ half[:, hole]
            gram += products.T @ products
        return gram

    return parallel_sum(gram_of, np.array_split(range(holes.shape[1]), workers(n)), n)


def _strongest(gram: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Nearly the eigenvalues and vectors of `gram` that are not weak, in rising order, and at most so many.

    A pivoted Cholesky factor spans them roughly, and a further product with `gram` well. That takes a fifth
    of the time of all eigenvectors, which no threads would shorten. NumPy would work in double precision.
    """
    factor = pivoted_root(gram, WEAK / 100)[:, : most + most // 4]
    basis = single(_orthonormal(product(gram, factor / np.linalg.norm(factor, axis=0)).astype(float)))
    driver = "evd" if basis.shape[1] > 1 else "ev"  # in SciPy 1.12, "evd" fails on a single element
    strengths, turn = linalg.eigh(product(basis.T, gram, basis), driver=driver)
    kept = np.flatnonzero(strengths > WEAK)[-most:]
    return strengths[kept], product(basis, turn[:, kept])


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """By the Cholesky factor of their overlaps. Unlike QR, that is nearly all products, which threads
    share."""
    columns = columns / np.linalg.norm(columns, axis=0)
    overlaps = product(columns.T, columns) + RIDGE * np.eye(columns.shape[1])
    return product(columns, lapack.dtrtri(linalg.cholesky(overlaps))[0]) if len(overlaps) else columns


def _multiply(integrals: np.ndarray, fit: np.ndarray, out: np.ndarray) -> None:
    """Their product, without most of the zeros of the upper triangular `fit`."""
    for start, stop in pairwise(np.linspace(0, len(fit), 2 + len(fit) // 200, dtype=int)):
        out[:, start:stop] = _rounded(integrals[:, :stop] @ fit[:stop, start:stop], out.dtype)


def _rounded(block: np.ndarray, dtype: Any) -> np.ndarray:
    """Without the subnormal numbers that `precision` explains. B is of order 1."""
    block = block.astype(dtype)
    block[abs(block) < 1e-12] = 0
    return block
