"""The Bloch functions of a cell on a coarse uniform grid.

They are summed from their analytic Fourier transforms up to the grid's cutoff, not sampled. So a function
that is too tight for the grid, such as a core orbital, fades out and is not aliased.
"""

from typing import Any

import numpy as np
import scipy.fft
from pyscf.gto.ft_ao import ft_ao

from ...support.threads import parallel_map, parallel_sum, workers

PADDING = 12.0  # bohr beyond the atoms on each side, in a direction without a lattice


def periodic_box(cell: Any) -> Any:
    """`cell`, or if it lies in an infinite vacuum a copy in a box wide enough to keep its images apart."""
    box = cell.copy(deep=False)
    box.verbose = 0
    if cell.dimension == 3 or (cell.dimension == 2 and cell.low_dim_ft_type != "inf_vacuum"):
        return box
    lattice = np.array(cell.lattice_vectors())
    for axis in range(cell.dimension, 3):
        direction = lattice[axis] / np.linalg.norm(lattice[axis])
        lattice[axis] = direction * 2 * (np.ptp(cell.atom_coords() @ direction) + PADDING)
    box.a, box.unit, box.low_dim_ft_type = lattice, "bohr", None
    box.dimension = 2 if cell.dimension == 2 else 3
    return box


def mesh_for(box: Any, cutoff: float) -> np.ndarray:
    """Odd numbers of points, so that the plane waves come in pairs G and -G, up to `cutoff` in Eh."""
    lengths = np.linalg.norm(box.lattice_vectors(), axis=1)
    return 2 * np.round(np.sqrt(2 * cutoff) * lengths / (2 * np.pi)).astype(int).clip(1) + 1


class BlochGrid:
    """The periodic parts u_k(r), in single precision. What exceeds `memory` is made anew at each use."""

    def __init__(self, box: Any, kpts: np.ndarray, mesh: np.ndarray, memory: float) -> None:
        self.box, self.kpts, self.mesh = box, kpts, mesh
        self.waves = box.get_Gv(mesh)
        self.size, self.weight = len(self.waves), box.vol / len(self.waves)
        self._real = not kpts.any()
        self._work = box.nao * len(kpts)
        count = min(len(kpts), int(max(memory, 0) // ((4 if self._real else 8) * box.nao * self.size)))
        self._cache = parallel_map(self._evaluate, range(count), self._work)
        self.nbytes = sum(values.nbytes for values in self._cache)

    def values(self, k: int) -> np.ndarray:
        """u[function, point] at the k-point of this index."""
        return self._cache[k] if k < len(self._cache) else self._evaluate(k)

    def density(self, dm: np.ndarray) -> np.ndarray:
        """The density of each channel of `dm`, which has every k-point."""

        def part(indices: range) -> np.ndarray:
            result = np.zeros((len(dm), self.size))
            for k in indices:
                u = self.values(k)
                matrices = (dm[:, k].real if self._real else dm[:, k]).astype(u.dtype)
                for channel, matrix in zip(result, matrices, strict=True):
                    terms = np.einsum("ig,ig->g", u.view(np.float32), (matrix.T @ u).view(np.float32))
                    channel += terms if self._real else terms[::2] + terms[1::2]
            return result

        count = workers(self._work)
        shares = [range(i, len(self.kpts), count) for i in range(count)]
        return parallel_sum(part, shares, self._work) / len(self.kpts)

    def matrices(self, potential: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """The matrix of each channel's `potential`, at the k-points of these `indices`."""
        weighted = (self.weight * potential).astype(np.float32)

        def at(k: int) -> list[np.ndarray]:
            u = self.values(k)
            return [(u.conj() * channel) @ u.T for channel in weighted]

        result = np.array(parallel_map(at, list(indices), self._work)).swapaxes(0, 1)
        return (result + result.conj().swapaxes(-1, -2)) / 2

    def to_waves(self, values: np.ndarray) -> np.ndarray:
        return scipy.fft.fftn(values.reshape(-1, *self.mesh), axes=(1, 2, 3)).reshape(values.shape)

    def from_waves(self, values: np.ndarray) -> np.ndarray:
        return scipy.fft.ifftn(values.reshape(-1, *self.mesh), axes=(1, 2, 3)).reshape(values.shape)

    def _evaluate(self, k: int) -> np.ndarray:
        transform = ft_ao(self.box, self.waves + self.kpts[k]).T
        values = self.from_waves(np.ascontiguousarray(transform, np.complex64)) / np.float32(self.weight)
        return np.ascontiguousarray(values.real) if self._real else values
