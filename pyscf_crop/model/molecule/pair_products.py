"""The parts of the model, applied to many transition densities at once, in matrix-matrix products.

For one spin with the occupied orbitals C, the amplitudes x[m, i, mu] and y[m, i, mu] stand for the densities
D_m = x_m^T C^T + C y_m. A potential V is returned as (V C)^T, laid out like x. All is in single precision.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ...support.threads import parallel_map, shares
from .fitted import FittedCoulomb, FittedExchange
from .grid import CoarseGrid
from .hypercontracted import HypercontractedIntegrals

WORK = 2**22  # elements in a work array of the exchange
HOLES = 8  # occupied orbitals that are transformed at once; the result is small beside the tensor


class CoulombPairs:
    def __init__(self, integrals: FittedCoulomb, occupied: np.ndarray) -> None:
        self._integrals, self._occupied = integrals, occupied

    def fit(self, x: np.ndarray) -> np.ndarray:
        """The charge density of `x` in the fitting basis."""
        return self._integrals.fit(self._occupied @ x)

    def coulomb(self, fit: np.ndarray) -> np.ndarray:
        return self._occupied.T @ self._integrals.potentials(fit)

    def pair_fits(self, orbitals: np.ndarray) -> Iterator[np.ndarray]:
        """For each occupied orbital, its products with these `orbitals` in the fitting basis, as [p, P]."""
        for start in range(0, self._occupied.shape[1], HOLES):
            half = self._integrals.half_transformed(self._occupied[:, start : start + HOLES])
            yield from orbitals.T @ half.swapaxes(0, 1)


class HalfTransformedPairs:
    """As `CoulombPairs`, and quicker in each product where the occupied orbitals are few."""

    def __init__(self, integrals: FittedCoulomb, occupied: np.ndarray) -> None:
        half = integrals.half_transformed(occupied)
        self._shape, self._half = half.shape[:2], half.reshape(-1, half.shape[2])  # [(mu, i), P]

    def fit(self, x: np.ndarray) -> np.ndarray:
        return x.transpose(0, 2, 1).reshape(len(x), -1) @ self._half

    def coulomb(self, fit: np.ndarray) -> np.ndarray:
        return (fit @ self._half.T).reshape(len(fit), *self._shape).transpose(0, 2, 1)

    def pair_fits(self, orbitals: np.ndarray) -> Iterator[np.ndarray]:
        half = self._half.reshape(*self._shape, self._half.shape[1])
        return (orbitals.T @ hole for hole in half.swapaxes(0, 1))


class ScreeningPairs:
    """A rough `CoulombPairs`, in the few natural auxiliary functions that make most of the screening."""

    def __init__(self, integrals: FittedExchange, occupied: np.ndarray) -> None:
        tensor, self._orthonormal = integrals.screening, integrals.orthonormal
        self._shape, size = occupied.T.shape, len(occupied)
        half = np.empty((len(tensor), *self._shape), np.float32)  # [Q, i, mu]
        parallel_map(
            lambda part: np.matmul(occupied.T, tensor[part], out=half[part]), shares(len(half), size), size
        )
        self._half = half.reshape(len(tensor), occupied.size)

    def fit(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(len(x), -1) @ self._half.T @ self._orthonormal

    def coulomb(self, fit: np.ndarray) -> np.ndarray:
        return (fit @ self._orthonormal.T @ self._half).reshape(len(fit), *self._shape)


class ExchangePairs:
    def __init__(self, integrals: FittedExchange, occupied: np.ndarray) -> None:
        self._tensor = integrals.tensor
        self._half = occupied.T @ self._tensor  # [Q, i, mu]
        self._holes = self._half @ occupied  # [Q, i, j]

    def exchange(self, x: np.ndarray, y: np.ndarray | None) -> np.ndarray:
        m, o, n = x.shape
        result, step = np.zeros((o, m * n), np.float32), max(WORK // x.size, 1)
        for start in range(0, len(self._tensor), step):
            part = slice(start, start + step)
            # [Q, (j, m), mu], then summed over Q and j
            turned = x.transpose(1, 0, 2).reshape(-1, n) @ self._tensor[part]
            result += self._holes[part].reshape(-1, o).T @ turned.reshape(-1, m * n)
        result = result.reshape(o, m, n).transpose(1, 0, 2)
        if y is None:
            return result
        crossed = np.zeros((m * o, n), np.float32)
        for start in range(0, len(self._tensor), step):
            half = self._half[start : start + step]
            overlaps = y.reshape(-1, n) @ half.reshape(-1, n).T
            overlaps = overlaps.reshape(m, o, -1, o).transpose(0, 3, 2, 1)  # [m, i, Q, j]
            crossed += overlaps.reshape(m * o, -1) @ half.reshape(-1, n)
        return result + crossed.reshape(x.shape)

    def attraction(self, orbitals: np.ndarray) -> np.ndarray:
        """The share of exchange times (ii|aa), for these `orbitals` a."""
        charges = self._holes.diagonal(axis1=1, axis2=2)
        potentials = np.tensordot(charges, self._tensor, (0, 0))  # of each hole
        rows = [((potential @ orbitals) * orbitals).sum(axis=0) for potential in potentials]
        return np.reshape(rows, (len(potentials), orbitals.shape[1]))


class HypercontractedPairs:
    def __init__(self, integrals: HypercontractedIntegrals, occupied: np.ndarray) -> None:
        self._values, self._zeta, self._occupied = (
            integrals.values,
            integrals.zeta,
            integrals.values @ occupied,
        )
        self._strips = list(zip(integrals.strips, integrals.kernel, strict=False))

    def fit(self, x: np.ndarray) -> np.ndarray:
        return np.array([((self._values @ one.T) * self._occupied).sum(axis=1) for one in x]) @ self._zeta

    def coulomb(self, fit: np.ndarray) -> np.ndarray:
        return np.array([(self._occupied.T * potential) @ self._values for potential in fit @ self._zeta.T])

    def pair_fits(self, orbitals: np.ndarray) -> Iterator[np.ndarray]:
        others = self._values @ orbitals
        return ((others.T * hole) @ self._zeta for hole in self._occupied.T)

    def exchange(self, x: np.ndarray, y: np.ndarray | None) -> np.ndarray:
        values, occupied = self._values, self._occupied

        def one(index: int) -> np.ndarray:
            left, right = occupied, values @ x[index].T
            if y is not None:
                left, right = np.hstack([left, values @ y[index].T]), np.hstack([right, occupied])
            half = np.zeros_like(occupied)
            for rows, kernel in self._strips:  # the lower triangle, and then the upper
                half[: rows.stop] += (left[rows] @ right[: rows.stop].T * kernel).T @ occupied[rows]
                half[rows] += (right[rows] @ left[: rows.stop].T * kernel) @ occupied[: rows.stop]
            return half.T @ values

        return np.array(parallel_map(one, range(len(x)), values.shape[1]))

    def attraction(self, orbitals: np.ndarray) -> np.ndarray:
        holes, electrons = self._occupied**2, (self._values @ orbitals) ** 2
        return np.sum(
            [
                holes[rows].T @ kernel @ electrons[: rows.stop]
                + (kernel @ holes[: rows.stop]).T @ electrons[rows]
                for rows, kernel in self._strips
            ],
            axis=0,
        )


def xc_products(
    grid: CoarseGrid, kernel: np.ndarray, occupied: list[np.ndarray], amplitudes: list[np.ndarray]
) -> list[np.ndarray]:
    """For each spin, the potential of the weighted `kernel` [spin, variable, spin, variable, point]."""

    def integrate(blocks: list[Any]) -> list[np.ndarray]:
        results = [np.zeros_like(x) for x in amplitudes]
        for part, kept, values in blocks:
            orbitals = [c[kept].T @ values for c in occupied]
            densities = [
                _density(phi, x[..., kept], values, grid.variables)
                for phi, x in zip(orbitals, amplitudes, strict=True)
            ]
            fields = np.einsum("sxtyg,tymg->sxmg", kernel[..., part], np.array(densities))
            for result, field, phi in zip(results, fields, orbitals, strict=True):
                result[..., kept] += _potential(phi, field, values)
        return results

    shares = parallel_map(integrate, grid.shares(), len(occupied[0]))
    return [np.sum(parts, axis=0) for parts in zip(*shares, strict=True)]


def xc_diagonal(grid: CoarseGrid, kernel: np.ndarray, occupied: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(ip|f_xc|ip) for each pair, from one spin's weighted `kernel` [variable, variable, point]."""
    result = np.zeros((occupied.shape[1], others.shape[1]))
    for part, kept, values in (block for share in grid.shares() for block in share):
        phi, psi = occupied[kept].T @ values, others[kept].T @ values
        # Variable x of phi_i psi_p is sum_m factors[x, m, i] psi[m, p], over psi and its gradient.
        factors = np.zeros((grid.variables, len(phi), *phi.shape[1:]), np.float32)
        factors[:4, 0] = phi
        for axis in range(1, len(phi)):
            factors[axis, axis] = phi[0]
            factors[4:, axis] = phi[axis] / 2
        fields = np.einsum("xyg,ynig->xnig", kernel[..., part], factors)
        for m, n in combinations_with_replacement(range(len(phi)), 2):
            weights = (factors[:, m] * fields[:, n]).sum(axis=0)
            result += (1 if m == n else 2) * weights @ (psi[m] * psi[n]).T
    return result


def _density(phi: np.ndarray, x: np.ndarray, values: np.ndarray, variables: int) -> np.ndarray:
    """The variables of sum_i phi_i psi_i, as [variable, m, point]."""
    m, o, k = x.shape
    psi = (x.reshape(m * o, k) @ values).reshape(len(values), m, o, values.shape[-1])
    density = np.empty((variables, m, values.shape[-1]), np.float32)
    density[:4] = np.einsum("xmig,ig->xmg", psi, phi[0])
    if variables > 1:
        density[1:4] += np.einsum("mig,xig->xmg", psi[0], phi[1:])
    if variables == 5:
        density[4] = np.einsum("xmig,xig->mg", psi[1:], phi[1:]) / 2
    return density


def _potential(phi: np.ndarray, field: np.ndarray, values: np.ndarray) -> np.ndarray:
    shape = field.shape[1], phi.shape[1], values.shape[1]
    rows = shape[0] * shape[1], values.shape[-1]
    result = np.einsum("xmg,xig->mig", field[:4], phi).reshape(rows) @ values[0].T
    for axis in range(1, len(values)):
        weighted = field[axis, :, None] * phi[0]
        if len(field) == 5:
            weighted += field[4, :, None] / 2 * phi[axis]
        result += weighted.reshape(rows) @ values[axis].T
    return result.reshape(shape)
