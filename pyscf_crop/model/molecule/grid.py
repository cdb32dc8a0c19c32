"""A very coarse grid for the exchange-correlation response, with the basis functions cached on it."""

from typing import Any

import numpy as np
from pyscf import gto

from ...support.threads import parallel_map, parallel_sum, workers

NOBLE_GASES = (2, 10, 18, 36, 54, 86)
# Lebedev points. 50 (order 11) integrate four d functions exactly, and 110 (order 17) four f functions.
ANGULAR_OF_HYDROGEN, ANGULAR = 50, 110
# From K on, under a meta-GGA (order 23). On fewer, merely turning an open d shell seems to gain 0.007 Eh.
ANGULAR_WITH_TAU = 194
RADIAL, RADIAL_PER_PERIOD = 20, 5
# From Li on, a functional that varies rapidly between the atomic shells gets at least so many. That leaves a
# third of the model's error, which often saves a build. Any other functional gains nothing by them.
FINE_RADIAL = 37
BLOCK = 512  # points that share a list of significant basis functions
BOX = 3.0  # bohr; a cube of this edge holds about a block
SIGNIFICANT = 1e-4  # of a basis function's value, times the root of the point's weight
SAMPLES = 16  # blocks from which the memory is estimated
VARIABLES = {"LDA": 1, "GGA": 4, "MGGA": 5}


def periods(mol: Any) -> dict[str, int]:
    """For each label of an atom, the row of its element in the periodic table, counted from 0."""
    return {
        mol.atom_symbol(atom): int(np.searchsorted(NOBLE_GASES, gto.charge(mol.atom_pure_symbol(atom))))
        for atom in range(mol.natm)
    }


def _atom_grids(mol: Any, meta: bool, fine: bool) -> dict[str, tuple[int, int]]:
    grids = {}
    for label, period in periods(mol).items():
        angular = ANGULAR if period else ANGULAR_OF_HYDROGEN
        if meta and period >= 3:
            angular = ANGULAR_WITH_TAU
        radial = RADIAL + RADIAL_PER_PERIOD * period
        if fine and period >= 1:
            radial = max(radial, FINE_RADIAL)
        grids[label] = radial, angular
    return grids


def _pruned(charge: int, radii: np.ndarray, angular: int) -> np.ndarray:
    """Treutler and Ahlrichs's pruning; but d and f shells, which lie deep, keep the points that they need."""
    from pyscf import dft

    points = dft.gen_grid.treutler_prune(charge, radii, angular)
    if charge > NOBLE_GASES[2]:
        points[len(radii) // 3 :] = angular
        points[: len(radii) // 3] = ANGULAR_OF_HYDROGEN
    return points


def _in_boxes(coords: np.ndarray) -> np.ndarray:
    """An order in which near points come together. PySCF's own sorting takes longer than making the grid."""
    return np.lexsort(np.floor(coords / BOX).T)


class CoarseGrid:
    """Takes density matrices to the grid and potentials back, once `cache` has been called.

    It has more angular points for a `meta`-GGA, and more radial ones if it is `fine`.
    """

    def __init__(self, mol: Any, meta: bool, fine: bool) -> None:
        from pyscf import dft

        grids = dft.gen_grid.Grids(mol)
        grids.verbose, grids.prune, grids.atom_grid = 0, _pruned, _atom_grids(mol, meta, fine)
        grids.build(sort_grids=False)
        order = _in_boxes(grids.coords)
        self._mol, self._size = mol, mol.nao
        self._coords, self.weights = grids.coords[order], grids.weights[order]
        self._parts = [slice(start, start + BLOCK) for start in range(0, len(grids.weights), BLOCK)]
        self._significant = float(mol.nao)
        if len(self._parts) > 2 * SAMPLES:
            samples = self._parts[:: len(self._parts) // SAMPLES]
            counts = parallel_map(lambda part: len(self._evaluate(part, 0)[1]), samples, self._size)
            self._significant = float(np.mean(counts))
        self.nbytes = 0

    def memory(self, xc_type: str, channels: int) -> float:
        """The bytes that it would hold, with the functional's work arrays."""
        variables = VARIABLES[xc_type] * channels
        return len(self.weights) * (
            4 * min(VARIABLES[xc_type], 4) * self._significant + 24 * variables * (variables + 2)
        )

    def cache(self, xc_type: str) -> None:
        self.variables = VARIABLES[xc_type]
        self._blocks = parallel_map(
            lambda part: self._evaluate(part, int(xc_type != "LDA")), self._parts, self._size
        )
        self.nbytes = sum(values.nbytes for _, _, values in self._blocks)

    def density(self, dm: np.ndarray) -> np.ndarray:
        """For each real matrix: the density, then its gradient and kinetic energy density if needed."""
        result, dm = np.empty((len(dm), self.variables, len(self.weights))), dm.astype(np.float32)

        def fill(block: Any) -> None:
            part, kept, values = block
            for matrix, channel in zip(dm, result, strict=True):
                local = matrix.take(kept, axis=0).take(kept, axis=1) if len(kept) < len(matrix) else matrix
                channel[:4, part] = np.einsum("xig,ig->xg", values, local @ values[0])
                if self.variables == 5:
                    channel[4, part] = np.einsum("xig,xig->g", values[1:], local @ values[1:]) / 2

        parallel_map(lambda blocks: list(map(fill, blocks)), self.shares(), self._size)
        result[:, 1:4] *= 2
        return result

    def matrices(self, field: np.ndarray) -> np.ndarray:
        """The matrix of each channel's potential, given dE/d(variable) at each point."""
        field, n = (field * self.weights).astype(np.float32), self._size
        field[:, 0] /= 2

        def integrate(blocks: list[Any]) -> np.ndarray:
            result = np.zeros((len(field), n * n), np.float32)
            for part, kept, values in blocks:
                where = (n * kept[:, None] + kept).ravel() if len(kept) < n else slice(None)
                for matrix, channel in zip(result, field[..., part], strict=True):
                    local = values[0] @ np.einsum("xig,xg->ig", values, channel[:4]).T
                    if self.variables == 5:
                        local += sum(gradient @ (gradient * (channel[4] / 4)).T for gradient in values[1:])
                    matrix[where] += local.ravel()
            return result

        result = parallel_sum(integrate, self.shares(), n).reshape(-1, n, n)
        return result + result.transpose(0, 2, 1)

    def shares(self) -> list[Any]:
        """For each thread its blocks: the points, the significant basis functions, and their values."""
        return [self._blocks[i :: workers(self._size)] for i in range(workers(self._size))]

    def _evaluate(self, part: slice, order: int) -> tuple[slice, np.ndarray, np.ndarray]:
        values = self._mol.eval_gto(
            f"GTOval_{'cart' if self._mol.cart else 'sph'}_deriv{order}", self._coords[part]
        )
        values = values.reshape(1 + 3 * order, -1, self._size).transpose(0, 2, 1)
        kept = np.flatnonzero((abs(values[0]) * np.sqrt(abs(self.weights[part]))).max(axis=1) > SIGNIFICANT)
        values = np.ascontiguousarray(values[:, kept], np.float32)
        values[abs(values) < 1e-12] = 0  # products of smaller ones would be denormal, and very slow
        return part, kept, values
