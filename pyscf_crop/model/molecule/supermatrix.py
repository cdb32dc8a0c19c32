"""The exchange of a small molecule as one product with a supermatrix (Raffenetti 1973).

    K[ij] = sum_kl M[ij, kl] D[kl],    M[ij, kl] = (ik|jl) + sign (il|jk),    for j <= i and l <= k.

The sign is that of D under transposition. M has n^4 / 4 elements, whatever the number of electrons, so it
suits a metal atom with a few ligands. It takes as long to make as about 15 steps in the model, and a search
for states takes hundreds.
"""

import numpy as np
from scipy.linalg import blas

from ...support.threads import THREADED
from ..precision import single

READING = 5  # the operations of a matrix product that take as long as one element of M, which is not cached
# The lowest eigenvalue s of the overlap that it serves. Its rounding errs by up to 1e-7 / s of a change.
LEAST_OVERLAP = 1e-5


class Supermatrix:
    """For the fitted integrals `tensor`, B[Q, i, j], and densities with this `sign`."""

    def __init__(self, tensor: np.ndarray, sign: int) -> None:
        n = tensor.shape[-1]
        rows, columns = np.tril_indices(n)
        self._lower, self._weights = n * rows + columns, np.where(rows == columns, 0.5, 1)
        self._pairs = np.empty((n, n), int)  # the index of each among those of M
        self._pairs[rows, columns] = self._pairs[columns, rows] = np.arange(len(rows))
        self._signs = np.where(np.tri(n), 1, sign).astype(np.float32)
        self._matrix = np.zeros((len(rows), len(rows)), np.float32)  # only its lower triangle is read
        for i in range(n):
            block, end = tensor[:, : i + 1, : i + 1], (i + 1) * (i + 2) // 2
            integrals = np.tensordot(block[:, i], block, (0, 0)).transpose(0, 2, 1)  # (ik|jl) as [k, l, j]
            first, second = rows[:end], columns[:end]
            part = integrals[first, second] + sign * integrals[second, first]
            self._matrix[end - i - 1 : end, :end] = single(part.T)
        self.nbytes = self._matrix.nbytes

    @staticmethod
    def memory(n: int) -> int:
        return (n * (n + 1)) ** 2

    @staticmethod
    def work(n: int, functions: int) -> tuple[float, float]:
        """The operations to make it, from so many fitting `functions`, and to apply it once."""
        return functions * n**4 / 2, READING * n**4 / 4

    def __call__(self, dm: np.ndarray) -> np.ndarray:
        packed = blas.ssymv(1.0, self._matrix.T, single(dm.take(self._lower) * self._weights))
        return packed.take(self._pairs) * self._signs


class LateSupermatrix:
    """Makes the supermatrices of a `tensor` once they have been missed for as much work as that takes.

    So a short run never pays for one, and no run spends more than twice what it could have. Together they
    take no more than the `spare` bytes.
    """

    def __init__(self, tensor: np.ndarray, spare: float, least_overlap: float) -> None:
        # Threads share the work with a large tensor, but not that with a supermatrix.
        is_suited = least_overlap > LEAST_OVERLAP and tensor.shape[-1] < THREADED
        self._tensor, self._spare = tensor, spare if is_suited else 0
        self._made: dict[int, Supermatrix] = {}
        self._missed = {1: 0.0, -1: 0.0}

    @property
    def nbytes(self) -> int:
        return sum(matrix.nbytes for matrix in self._made.values())

    def instead_of(self, rank: int, sign: int) -> Supermatrix | None:
        """The one with this `sign`, if it is time. Otherwise the caller applies the tensor itself, to a
        density of about this `rank`."""
        if sign not in self._made:
            functions, n, _ = self._tensor.shape
            making, applying = Supermatrix.work(n, functions)
            self._missed[sign] += 3 * functions * n**2 * rank - applying
            if self._missed[sign] > making and self.nbytes + Supermatrix.memory(n) < self._spare:
                self._made[sign] = Supermatrix(self._tensor, sign)
        return self._made.get(sign)
