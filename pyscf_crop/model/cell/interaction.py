"""The model of a periodic cell: Hartree and XC potentials on a coarse uniform grid, and exact exchange.

The Hartree term at small G is what makes charge slosh in metals and large cells. PBE stands in
for a meta-GGA.
"""

from typing import Any

import numpy as np
from pyscf import lib
from pyscf.gto.ft_ao import ft_ao
from pyscf.pbc import tools

from ...compat import private
from ..frontier import DEPENDENT, frontier_orbitals
from ..functional import functional_of
from ..interface import Budget, Method, NotApplicable, OutOfMemory
from ..terms import HUBBARD
from .bloch import BlochGrid, mesh_for, periodic_box
from .exchange import CellExchange, most_points, transfers
from .hubbard import Hubbard

CUTOFFS = (6.0, 10.0, 16.0, 25.0, 40.0, 64.0)  # Eh; each has twice the points of the last
# Share of the frontier orbitals' norm that may lie beyond the cutoff. The density has twice their range of
# wave vectors, and a gradient-corrected functional magnifies the part of it that is aliased.
LOST, LOST_WITH_GRADIENT = 3e-4, 3e-5
LEAST_POINTS = 6  # for each basis function, for exchange to be worth having
ACCURACY = 0.003
WORK = 56  # bytes for each function and point, while one k-point's Bloch functions are made


class PeriodicInteraction:
    """Matrices come at the calculation's k-points, which symmetry may have reduced."""

    def __init__(
        self, mf: Any, overlap: np.ndarray, fock: np.ndarray, dm: np.ndarray, budget: Budget
    ) -> None:
        cell, method = mf.cell, Method.of(mf)
        self._symmetry: Any = mf.kpts if hasattr(mf.kpts, "ibz2bz") else None
        kpts = np.reshape(mf.kpts.kpts if self._symmetry else mf.kpts, (-1, 3))
        self._indices = np.asarray(self._symmetry.ibz2bz) if self._symmetry else np.arange(len(kpts))
        if len(self._indices) != len(overlap):
            raise NotApplicable("the matrices are not those of the cell's k-points")
        self._overlap, box = overlap, periodic_box(cell)

        electrons = float(np.einsum("kij,kji->", dm, overlap).real) / len(dm)
        orbitals, weights = frontier_orbitals(overlap[0], fock[0], electrons)
        self._with_gradient = method.xc_type in ("GGA", "MGGA")
        needed = (1 - (LOST_WITH_GRADIENT if self._with_gradient else LOST)) * (weights**2).sum()
        cutoff, resolved = _cutoff(box, kpts[self._indices[0]], orbitals * weights, needed, budget)
        mesh = mesh_for(box, cutoff)
        left = budget.held - WORK * cell.nao * mesh.prod()
        points = _exchange_points(cell.nao, kpts, int(mesh.prod()), left) if method.has_exchange else 0
        self._grid = grid = BlochGrid(box, kpts, mesh, left / 2 if points else left)
        self._coulomb = tools.get_coulG(box, mesh=mesh, Gv=grid.waves)
        self._functional = (
            functional_of(mf, method, "GGA" if self._with_gradient else "LDA") if method.xc_type else None
        )

        self._hubbard = None
        if hasattr(mf, "U_val"):
            try:
                self._hubbard = Hubbard(mf, kpts[self._indices], overlap)
            except private.Missing as error:
                lib.logger.warn(mf, "CROP's response model goes without the Hubbard term: %s", error)
        self.extra: list[str] = [HUBBARD] if self._hubbard else []
        self.rough = [] if resolved else [f"the orbitals beyond {cutoff:g} Eh"]
        if cell.dimension < 3:
            self.rough.append("the vacuum around a wire or sheet")
        self.has_exchange, self.missing = bool(points), 0.0
        self.description = (
            f"Coulomb and the functional in plane waves up to {cutoff:g} Eh"
            if method.xc_type
            else f"Coulomb in plane waves up to {cutoff:g} Eh"
        )
        self.nbytes = grid.nbytes
        if points:
            pairs = zip(self._unfold_operator(overlap), self._unfold_operator(fock), strict=True)
            weighted = [np.multiply(*frontier_orbitals(s, f, electrons)) for s, f in pairs]
            self._exchange = CellExchange(mf, method, grid, weighted, points)
            self.description += ", exact exchange"
            self.nbytes += self._exchange.nbytes
        elif method.has_exchange:
            self.rough.append("exact exchange, for lack of memory")
            self.missing = _exchange_bytes(cell.nao, kpts, grid.size, LEAST_POINTS * cell.nao) - left
        self.accuracy, self.dependent = ACCURACY, DEPENDENT

    def set_reference(self, dm: np.ndarray) -> None:
        if self._functional:
            self._functional.set_reference(self._variables(self._density(dm)))

    def local(self, change: np.ndarray) -> np.ndarray:
        grid, density = self._grid, self._density(change if self._functional else change[:1])
        waves = np.zeros(density.shape, complex)
        waves[0] = self._coulomb * grid.to_waves(density[0])
        if self._functional:
            field = grid.to_waves(self._functional(self._variables(density)))
            waves += field[:, 0] - (1j * grid.waves.T[: field.shape[1] - 1] * field[:, 1:]).sum(axis=1)
        potential = grid.from_waves(waves).real
        result = np.zeros_like(change)
        matrices = grid.matrices(potential, self._indices)
        if self._hubbard:
            matrices = matrices + self._hubbard(change)
        result[: len(potential)] = matrices if np.iscomplexobj(result) else matrices.real
        return result

    def exchange(self, change: np.ndarray) -> np.ndarray:
        return np.array([self._exchange_of(channel) if channel.any() else channel for channel in change])

    def _exchange_of(self, change: np.ndarray) -> np.ndarray:
        result = self._exchange(self._unfold(change), self._indices)
        result = result + self._exchange.on_site * self._overlap @ change @ self._overlap
        return result if np.iscomplexobj(change) else result.real

    def _density(self, dm: np.ndarray) -> np.ndarray:
        return self._grid.density(np.array([self._unfold(channel) for channel in dm]))

    def _variables(self, density: np.ndarray) -> np.ndarray:
        grid, density = self._grid, density[:, None]
        if not self._with_gradient:
            return density
        return np.concatenate(
            [density, grid.from_waves(1j * grid.waves.T * grid.to_waves(density)).real], axis=1
        )

    def _unfold(self, dm: np.ndarray) -> np.ndarray:
        """A density matrix at every k-point."""
        return np.asarray(self._symmetry.transform_dm(dm)) if self._symmetry else dm

    def _unfold_operator(self, matrix: np.ndarray) -> np.ndarray:
        return np.asarray(self._symmetry.transform_fock(matrix)) if self._symmetry else matrix


def _cutoff(
    box: Any, k: np.ndarray, orbitals: np.ndarray, needed: float, budget: Budget
) -> tuple[float, bool]:
    """The lowest cutoff that holds the `needed` norm of the `orbitals`, or the highest in memory; and
    whether it holds that."""
    chosen = None
    for cutoff in CUTOFFS:
        mesh = mesh_for(box, cutoff)
        if (missing := WORK * box.nao * mesh.prod() - budget.held) > 0:
            if chosen is None:
                raise OutOfMemory(missing)
            break
        chosen = cutoff
        held = (abs(ft_ao(box, box.get_Gv(mesh) + k) @ orbitals) ** 2).sum() / box.vol
        if held > needed:
            return cutoff, True
    assert chosen is not None
    return chosen, False


def _exchange_bytes(n: int, kpts: np.ndarray, size: int, points: int) -> float:
    """Twice what exchange needs, since the Bloch functions get the other half."""
    return 2 * (
        8 * points**2 * (len(transfers(kpts)[0]) + 3 * len(kpts)) + size * (28 * points + 8 * n * len(kpts))
    )


def _exchange_points(n: int, kpts: np.ndarray, size: int, memory: float) -> int:
    """The interpolation points that fit, or 0 if they are too few."""
    points = most_points(n, len(kpts), size)
    while _exchange_bytes(n, kpts, size, points) > memory:
        if (points := 3 * points // 4) < LEAST_POINTS * n:
            return 0
    return points
