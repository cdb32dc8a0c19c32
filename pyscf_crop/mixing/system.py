"""Every kind of SCF matrix in one layout, and the commutator residual."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..support import checks
from ..support.threads import product

SAME_STATE = 0.3  # the `distance` up to which orbitals have only turned a little, and not changed places
FRACTIONAL = 1e-6  # an occupation this far from a whole number is not rounding


@dataclass
class Point:
    """A density, its Fock matrix and its residual; or a weighted sum of such points.

    `fock` and `dm` have the axes (spin, k-point, row, column). Restricted open shells have both spins.
    """

    fock: np.ndarray
    dm: np.ndarray
    residual: np.ndarray
    effective: np.ndarray  # what PySCF diagonalises: `fock`, or Roothaan's effective Fock matrix
    previous: np.ndarray | None = None  # the matrix that gave `dm`; kept only for damping
    energy_offset: float = 0.0  # E(dm) less the value that the point has in the function being minimised
    energy: float | None = None  # E(dm) from the loop, if the Fock matrix is known to be its derivative

    @property
    def norm(self) -> float:
        """Of the residual."""
        return float(np.linalg.norm(self.residual))

    def copy(self) -> "Point":
        """Safe from the caller's later writes."""
        fock = self.fock.copy()
        effective = fock if self.effective is self.fock else self.effective.copy()
        return replace(self, fock=fock, dm=self.dm.copy(), effective=effective)

    def shifted(self, matrix: np.ndarray | float) -> "Point":
        """With `matrix` added to the one that is diagonalised."""
        return replace(self, effective=self.effective + matrix)


class System:
    """The orthogonaliser X of one SCF run, and the operations that need it.

    Parameters
    ----------
    s, f
        Overlap and Fock matrix, as PySCF passes them.
    basis
        X, or one for each k-point, with the tag ``orbsym`` if symmetry is used.
    k_weights
        By default the k-points weigh the same.
    capacity
        Electrons in a full orbital. By default it is read from each density.
    """

    def __init__(
        self, s: np.ndarray, f: Any, basis: Any, k_weights: Any = None, capacity: int | None = None
    ) -> None:
        self.shape = np.shape(f)
        n = self.shape[-1]
        self.overlap = s.reshape(-1, n, n).copy()
        self.has_k_points = s.ndim == 3
        self.open_shell = getattr(f, "focka", None) is not None
        self.basis, self._capacity = basis, capacity
        blocks = list(basis) if self.has_k_points else [basis]
        if len(blocks) != len(self.overlap) or any(len(block) != n for block in blocks):
            raise ValueError(f"Corth does not fit an overlap matrix of shape {s.shape}")

        width = max(block.shape[1] for block in blocks)  # k-points that drop functions are padded with zeros
        self.x = np.array([np.pad(block, ((0, 0), (0, width - block.shape[1]))) for block in blocks])
        self._sx = self.overlap @ self.x
        self._allowed = np.ones((len(blocks), width, width), bool)
        for allowed, block in zip(self._allowed, blocks, strict=True):
            if (irreps := getattr(block, "orbsym", None)) is not None:
                allowed[: len(irreps), : len(irreps)] = np.equal.outer(irreps, irreps)
        self.has_symmetry = not self._allowed.all()
        self.k_weights = np.full(len(blocks), 1 / len(blocks)) if k_weights is None else np.asarray(k_weights)

    def blocks(self, matrices: Any) -> np.ndarray:
        return np.asarray(matrices).reshape(-1, *self.overlap.shape)

    def spin_blocks(self, fock: Any) -> np.ndarray:
        """PySCF's Fock matrix as `Point.fock`: in place of Roothaan's, those of the two spins."""
        return self.blocks([fock.focka, fock.fockb] if self.open_shell else fock)

    def native(self, blocks: np.ndarray) -> np.ndarray:
        """`blocks` in the shape that PySCF uses; a restricted open shell may have one spin or two."""
        return blocks.reshape((2, *self.shape) if self.open_shell and len(blocks) == 2 else self.shape)

    def point(self, f: Any, d: np.ndarray) -> Point:
        """The point for PySCF's Fock and density matrices."""
        effective, dm = self.blocks(f), self.blocks(d)
        residual = self.commutator(effective, dm)
        if not self.open_shell:
            return Point(effective, dm, residual, effective)
        fock = self.blocks(
            [checks.finite("the Fock matrix f", spin, self.shape) for spin in (f.focka, f.fockb)]
        )
        return Point(fock, self._split_spins(dm, fock, effective), residual, effective)

    def evaluate(self, fock: np.ndarray, dm: np.ndarray) -> Point:
        """The point for matrices in this layout."""
        return Point(fock, dm, self.commutator(fock, dm), self.effective(fock, dm))

    def effective(self, fock: np.ndarray, dm: np.ndarray) -> np.ndarray:
        if not self.open_shell:
            return fock
        return roothaan(fock, dm, self.overlap)

    def commutator(self, fock: np.ndarray, dm: np.ndarray) -> np.ndarray:
        """FDS - SDF in the orthonormal basis, flat, without the elements that symmetry forbids."""
        half = product(adjoint(self.x), fock, dm, self._sx)
        if self.open_shell:  # the sum over spins is the commutator of Roothaan's matrix
            half = half.sum(axis=0, keepdims=True)
        return ((half - adjoint(half)) * self._allowed).ravel()

    def to_orthonormal(self, operator: np.ndarray) -> np.ndarray:
        """An `operator`, such as the Fock matrix, in the orthonormal basis. Densities take `orthonormal`."""
        return product(adjoint(self.x), operator, self.x)

    def symmetric_part(self, blocks: np.ndarray) -> np.ndarray:
        """`blocks`, in the orthonormal basis, without the elements that symmetry forbids."""
        return blocks * self._allowed

    def asymmetry(self, fock: np.ndarray) -> float:
        """The norm of the elements of `fock` that symmetry forbids."""
        return float(np.linalg.norm(self.to_orthonormal(fock) * ~self._allowed))

    def fock_error(self, change: np.ndarray) -> np.ndarray:
        """A `change` of the Fock matrix in the orthonormal basis, laid out like the commutator."""
        return (self.to_orthonormal(change) * self._allowed).ravel()

    def from_orthonormal(self, operator: np.ndarray) -> np.ndarray:
        """The matrix in the atomic orbitals, for one given in the orthonormal basis, flat or not."""
        return product(self._sx, operator.reshape(-1, *self._allowed.shape), adjoint(self._sx))

    def capacity(self, dm: np.ndarray) -> int:
        """Electrons in a full orbital of `dm`: two if it sums over spin."""
        if len(dm) == 2 or self._capacity:
            return 1 if len(dm) == 2 else self._capacity or 1
        filling = product(dm, self.overlap)
        squares, total = np.einsum("skij,skji->", filling, filling), np.einsum("skii->", filling)
        return 2 if squares.real > 1.1 * total.real else 1

    def loop_shift(self, amount: Any, dm: np.ndarray) -> np.ndarray | float:
        """What the loop adds to the mixer's result when the density is `dm`: amount * (S - c S D S).

        PySCF halves a density (c = 1/2) unless it is that of one spin or of a closed shell at k-points.
        """
        if not np.any(amount):
            return 0.0
        dm = dm.sum(axis=0, keepdims=True) if self.open_shell else dm
        share = 1 if (len(dm) == 2 or self.has_k_points) and not self.open_shell else 0.5
        return np.reshape(amount, (-1, 1, 1, 1)) * (self.overlap - share * self.overlap @ dm @ self.overlap)

    def orthonormal(self, dm: np.ndarray) -> np.ndarray:
        return product(adjoint(self._sx), dm, self._sx)

    def occupations(self, dm: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(self.orthonormal(dm))

    def distance(self, a: np.ndarray, b: np.ndarray) -> float:
        """The largest eigenvalue of the difference of two densities, as a share of a full orbital."""
        return float(abs(self.occupations(a - b)).max()) / self.capacity(b)

    def squared_length(self, change: np.ndarray) -> float:
        """|dD|^2, scaled so that a penalty p |dD|^2 / 2 acts as a level shift of p."""
        change = self.orthonormal(change)
        return self.trace(change, change) / (1 if len(change) == 2 else self._capacity or 1)

    def is_cylindrical(self, dm: np.ndarray) -> bool:
        """In a linear group, whether the x and y components of each irrep have the same density."""
        irreps, density = np.asarray(self.basis.orbsym), self.orthonormal(dm)[:, 0]
        blocks = {irrep: density[:, irreps == irrep][..., irreps == irrep] for irrep in set(irreps.tolist())}
        pairs = set(blocks) - {0, 1, 4, 5}  # PySCF's numbers of the one-dimensional ones
        return all(abs(blocks[irrep] - blocks[irrep ^ 1]).max() < 1e-3 for irrep in pairs)

    def is_idempotent(self, dm: np.ndarray) -> bool:
        """Whether every natural orbital is full or empty."""
        projector = self.orthonormal(dm) / self.capacity(dm)
        defect = np.linalg.norm(product(projector, projector) - projector)
        if defect < FRACTIONAL / 2:  # which spares a diagonalisation
            return True
        occupations = np.linalg.eigvalsh(projector)
        return bool(abs(occupations - occupations.round()).max() < FRACTIONAL)

    def trace(self, fock: np.ndarray, dm: np.ndarray) -> float:
        """tr(F D) per cell, summed over spins."""
        if len(self.k_weights) == 1:
            return np.vdot(fock, dm).real
        return sum(w * np.vdot(fock[:, k], dm[:, k]).real for k, w in enumerate(self.k_weights))

    def energy_step(self, a: Point, b: Point) -> float:
        """The (free) energy of `b` less that of `a`, by the trapezoid rule."""
        return self.trace(a.fock + b.fock, b.dm - a.dm) / 2 - b.energy_offset + a.energy_offset

    def is_one_function(self, a: Point, b: Point, noise: float) -> bool:
        """Whether the loop's energies at two points fit their Fock matrices. The trapezoid rule errs by far
        less than 1 Eh times the squared step, so they do unless the build has changed in between."""
        if a.energy is None or b.energy is None:
            return True
        implied = self.trace(a.fock + b.fock, b.dm - a.dm) / 2
        return abs(b.energy - a.energy - implied) <= self.squared_length(b.dm - a.dm) + noise

    def overlap_of(self, a: np.ndarray, b: np.ndarray) -> float:
        """The inner product per cell of two flat arrays laid out like residuals."""
        shape = (-1, *self._allowed.shape)
        return self.trace(a.reshape(shape), b.reshape(shape))

    def _split_spins(self, total: np.ndarray, fock: np.ndarray, effective: np.ndarray) -> np.ndarray:
        """The two spin densities of a restricted open shell, of which PySCF passes only the sum.

        With a negative spin, PySCF's classes differ in which is the majority. Roothaan's matrix shows it.
        """
        if np.allclose(fock[0], fock[1], rtol=0, atol=1e-10):  # a guess without spin polarisation
            return np.concatenate([total, total]) / 2
        occupations, orbitals = np.linalg.eigh(self.orthonormal(total))
        orbitals = self.x @ orbitals
        minority = (orbitals * np.maximum(occupations - 1, 0)[..., None, :]) @ adjoint(orbitals)
        spins = np.concatenate([total - minority, minority])
        return min(spins, spins[::-1], key=lambda dm: abs(self.effective(fock, dm) - effective).max())


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def roothaan(fock: np.ndarray, dm: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """PySCF's effective Fock matrix of a restricted open shell: the mean of the two spins', but F_beta
    between closed and open orbitals and F_alpha between open and virtual ones."""
    closed, single = dm[1:] @ overlap, (dm[:1] - dm[1:]) @ overlap
    virtual = np.eye(overlap.shape[-1]) - closed - single
    coupling = adjoint(single) @ (fock[:1] - fock[1:]) @ (virtual - closed) / 2
    return fock.mean(axis=0, keepdims=True) + coupling + adjoint(coupling)
