"""Every kind of SCF matrix in one layout, and the commutator residual."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.scf import hf, rohf

from ..solvers import checks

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
    heat: float = 0.0  # to subtract from the energy: T S under smearing, or a compressed entry's error


class System:
    """The orthonormal basis of one SCF run, and the operations that need it."""

    def __init__(self, s: np.ndarray, f: Any, mf: Any, basis: Any = None) -> None:
        self.shape = np.shape(f)
        n = self.shape[-1]
        self.overlap = s.reshape(-1, n, n).copy()
        self.open_shell = getattr(f, "focka", None) is not None
        self.beta_majority = self.open_shell and mf is not None and mf.mol.spin < 0
        self.basis = _loop_basis(s, f, mf) if mf is not None or basis is None else basis
        blocks = [self.basis] if s.ndim == 2 else list(self.basis)
        if len(blocks) != len(self.overlap) or any(len(block) != n for block in blocks):
            raise ValueError(f"Corth does not fit an overlap matrix of shape {s.shape}")

        width = max(block.shape[1] for block in blocks)  # k-points that drop functions are padded with zeros
        self.x = np.array([np.pad(block, ((0, 0), (0, width - block.shape[1]))) for block in blocks])
        self._sx = self.overlap @ self.x
        self._allowed = np.ones((len(blocks), width, width), bool)
        for allowed, block in zip(self._allowed, blocks, strict=True):
            if (irreps := getattr(block, "orbsym", None)) is not None:
                allowed[: len(irreps), : len(irreps)] = np.equal.outer(irreps, irreps)
        weights = getattr(mf.kpts, "weights_ibz", None) if s.ndim == 3 and hasattr(mf, "kpts") else None
        self._k_weights = np.full(len(blocks), 1 / len(blocks)) if weights is None else np.asarray(weights)

    def blocks(self, matrices: Any) -> np.ndarray:
        return np.asarray(matrices).reshape(-1, *self.overlap.shape)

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
        return Point(fock, self._split_spins(dm, fock), residual, effective)

    def evaluate(self, fock: np.ndarray, dm: np.ndarray) -> Point:
        """The point for matrices in this layout."""
        return Point(fock, dm, self.commutator(fock, dm), self.effective(fock, dm))

    def effective(self, fock: np.ndarray, dm: np.ndarray) -> np.ndarray:
        if not self.open_shell:
            return fock
        return self.blocks(
            [rohf.get_roothaan_fock(fock[:, k], dm[:, k], s) for k, s in enumerate(self.overlap)]
        )

    def commutator(self, fock: np.ndarray, dm: np.ndarray) -> np.ndarray:
        """FDS - SDF in the orthonormal basis, flat, without the elements that symmetry forbids."""
        product = fock @ dm
        if self.open_shell:  # the sum over spins is the commutator of Roothaan's matrix
            product = product.sum(axis=0, keepdims=True)
        product = _adjoint(self.x) @ product @ self._sx
        return ((product - _adjoint(product)) * self._allowed).ravel()

    def occupation_error(self, dm: np.ndarray, change: np.ndarray) -> np.ndarray:
        """What the commutator misses under smearing: how a `change` of the Fock matrix moves partly
        filled levels against each other. It is Hermitian, and so orthogonal to the commutator."""
        filling = self.orthonormal(dm) / self.capacity(dm)
        partly = 4 * (filling - filling @ filling)
        shift = _adjoint(self.x) @ change @ self.x
        weighted = partly @ shift @ partly
        square = partly @ partly
        if total := np.einsum("skii->", square).real:
            weighted -= square * (np.einsum("skii->", weighted).real / total)
        return (weighted * self._allowed).ravel()

    def capacity(self, dm: np.ndarray) -> int:
        """Electrons in a full orbital of `dm`: two if it sums over spin, which shows in its occupations."""
        if len(dm) == 2:
            return 1
        filling = dm @ self.overlap
        return (
            2
            if np.einsum("skij,skji->", filling, filling).real > 1.1 * np.einsum("skii->", filling).real
            else 1
        )

    def level_shift(self, dm: np.ndarray) -> np.ndarray:
        """The matrix that raises the empty levels of `dm` by one hartree."""
        filling = dm.mean(axis=0, keepdims=True) if self.open_shell else dm / self.capacity(dm)
        return self.overlap - self.overlap @ filling @ self.overlap

    def impurity(self, point: Point) -> float:
        """Energy change from rounding the occupations of a nearly pure density (McWeeny's step)."""
        capacity = self.capacity(point.dm)
        dm = point.dm / capacity
        square = dm @ self.overlap @ dm
        return capacity * self.trace(point.fock, 3 * square - 2 * square @ self.overlap @ dm - dm)

    def orthonormal(self, dm: np.ndarray) -> np.ndarray:
        return _adjoint(self._sx) @ dm @ self._sx

    def occupations(self, dm: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(self.orthonormal(dm))

    def is_pure(self, dm: np.ndarray) -> bool:
        """Whether every natural occupation is a whole number."""
        occupations = self.occupations(dm)
        return bool(abs(occupations - occupations.round()).max() < FRACTIONAL)

    def trace(self, fock: np.ndarray, dm: np.ndarray) -> float:
        """tr(F D) per cell, summed over spins."""
        return sum(w * np.vdot(fock[:, k], dm[:, k]).real for k, w in enumerate(self._k_weights))

    def energy_step(self, a: Point, b: Point) -> float:
        """The (free) energy of `b` less that of `a`, by the trapezoid rule."""
        return self.trace(a.fock + b.fock, b.dm - a.dm) / 2 - b.heat + a.heat

    def overlap_of(self, a: np.ndarray, b: np.ndarray) -> float:
        """The inner product per cell of two flat arrays laid out like residuals."""
        return self.trace(*(flat.reshape(-1, *self._allowed.shape) for flat in (a, b)))

    def _split_spins(self, total: np.ndarray, fock: np.ndarray) -> np.ndarray:
        """The two spin densities of a restricted open shell, of which PySCF passes only the sum."""
        if np.allclose(fock[0], fock[1], rtol=0, atol=1e-10):  # a guess without spin polarisation
            return np.concatenate([total, total]) / 2
        occupations, orbitals = np.linalg.eigh(self.orthonormal(total))
        orbitals = self.x @ orbitals
        minority = (orbitals * np.maximum(occupations - 1, 0)[..., None, :]) @ _adjoint(orbitals)
        return np.concatenate([total - minority, minority][:: -1 if self.beta_majority else 1])


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _loop_basis(s: np.ndarray, f: Any, mf: Any) -> Any:
    """The orthonormal basis that the SCF loop diagonalises in, tagged with its irreps."""
    if hasattr(mf, "check_linear_dependency"):
        return mf.check_linear_dependency(s, 0)
    if mf is not None:  # older PySCF has no such basis but the orbitals themselves
        orbitals = mf.eig(f, s)[1]
        return orbitals[0] if np.ndim(f) > s.ndim else orbitals
    if s.ndim == 3:
        return [_loop_basis(block, f, None) for block in s]
    values, vectors = np.linalg.eigh(s)
    kept = values > getattr(hf, "overlap_zero_eigenvalue_threshold", 1e-10)
    if not kept.any():
        raise ValueError("the overlap matrix s is not positive definite")
    return vectors[:, kept] / np.sqrt(values[kept])
