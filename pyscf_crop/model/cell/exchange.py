"""Exact exchange in a cell, by interpolative separable density fitting (Lu and Ying 2015).

A product of two Bloch functions is sum_g xi_g(r) u*(g) u(g), over a few points g. Then

    K_k = u_k^H [ sum_k' Z(k - k') * (u_k' D_k' u_k'^H) ] u_k / N_k,

where Z(q) is the Coulomb matrix of the xi_g at wave vector q, and * multiplies element by element.
"""

from typing import Any

import numpy as np
from pyscf.pbc import tools
from scipy.linalg import solve_triangular

from ...compat import private
from ..interface import Method
from .bloch import BlochGrid

NEGLIGIBLE = 1e-5  # of the first pivot: the products are then reproduced to about its root
POINTS, POINTS_WITH_K = 10, 24  # at most, for each basis function; u_k differs from one k to the next


def transfers(kpts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct differences k - k', and for each pair which one it has."""
    differences = (kpts[:, None] - kpts).reshape(-1, 3)
    _, first, which = np.unique(differences.round(7) + 0.0, axis=0, return_index=True, return_inverse=True)
    return differences[first], which.reshape(len(kpts), len(kpts))


def most_points(n: int, k_points: int, grid_size: int) -> int:
    return min(grid_size, n * (POINTS if k_points == 1 else POINTS_WITH_K))


class CellExchange:
    """`orbitals` has those of each k-point, weighted by how much they matter."""

    def __init__(
        self, mf: Any, method: Method, grid: BlochGrid, orbitals: list[np.ndarray], count: int
    ) -> None:
        points, functions = _interpolate(grid, orbitals, count)
        self._values = np.array([grid.values(k)[:, points].T for k in range(len(grid.kpts))])
        waves = grid.to_waves(functions)
        conjugate = waves.conj().T
        differences, self._which = transfers(grid.kpts)
        self._kernels = np.empty((len(differences), len(points), len(points)), self._values.dtype)
        self.on_site = 0.0
        for index in range(len(differences) // 2 + 1):  # sorted, so the second half is minus the first
            kernel = _kernel(mf, method, grid, differences[index])
            if not differences[index].round(7).any():  # this term goes as S D S, which needs no fit
                self.on_site, kernel[0] = kernel[0] / (grid.box.vol * len(grid.kpts)), 0
            matrix = (waves * (kernel * grid.weight / grid.size).astype(np.float32)) @ conjugate
            self._kernels[index] = matrix.conj() if len(grid.kpts) > 1 or grid.kpts.any() else matrix.real
            self._kernels[-1 - index] = self._kernels[index].conj()
        if grid.box.dimension > mf.cell.dimension and not (mf.exxdiv or method.omega):
            # With Ewald's correction the box and the wire agree, so without it they differ by theirs.
            box, wire = (tools.madelung(cell, grid.kpts) for cell in (grid.box, mf.cell))
            self.on_site += method.short * (box - wire)
        self.nbytes = self._kernels.nbytes + self._values.nbytes

    def __call__(self, dm: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Exchange at the k-points of these `indices`, without the `on_site` term. `dm` has them all."""
        u = self._values
        adjoint = u.conj().swapaxes(-1, -2)
        pairs = u @ dm.astype(np.complex64 if np.iscomplexobj(dm) else np.float32) @ adjoint
        summed = [
            sum(self._kernels[q] * pair for q, pair in zip(self._which[k], pairs, strict=True))
            for k in indices
        ]
        result = adjoint[indices] @ np.array(summed) @ u[indices] / len(u)
        return (result + result.conj().swapaxes(-1, -2)) / 2


def _interpolate(grid: BlochGrid, orbitals: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and their functions xi, by a pivoted Cholesky decomposition of the products' Gram matrix."""
    values = np.concatenate(
        [c.T.astype(grid.values(k).dtype) @ grid.values(k) for k, c in enumerate(orbitals)]
    )
    left = np.einsum("ig,ig->g", values.conj(), values).real.astype(float) ** 2
    least, points = NEGLIGIBLE * left.max(), []
    factor = np.zeros((count, grid.size), np.float32)
    for row in range(count):
        if left[point := int(left.argmax())] < least:
            break
        column = abs(values[:, point].conj() @ values) ** 2 - factor[:row, point] @ factor[:row]
        factor[row] = column / np.sqrt(left[point])
        left -= factor[row] ** 2
        left[point] = 0
        points.append(point)
    factor = factor[: len(points)]
    return np.array(points), solve_triangular(factor[:, points], factor)


def _kernel(mf: Any, method: Method, grid: BlochGrid, q: np.ndarray) -> np.ndarray:
    """The exchange operator at q + G, with the calculation's own treatment of its divergence."""
    box = grid.box.copy()
    settings = private.exchange_settings(mf, grid.kpts)
    terms = [(method.short, 0.0), (method.long - method.short, method.omega)]

    def term(share: float, omega: float) -> np.ndarray:
        box.omega = omega
        return share * tools.get_coulG(
            box, q, mf.exxdiv or False, settings, grid.mesh, grid.waves, wrap_around=False
        )

    if not method.omega or not method.long:
        return term(method.short, -method.omega)
    return np.sum([term(share, omega) for share, omega in terms if share], axis=0)
