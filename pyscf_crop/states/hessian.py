"""The orbital Hessian at a solution.

The product H K is twice the change of the commutator [F, D] along the rotation K. The eigenvalues are second
derivatives of the energy along a rotation of one radian, as in PySCF's ``stability``.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..linalg.davidson import Davidson
from ..mixing.determinant import Determinant
from ..mixing.rotations import LEAST_GAP, Orbitals
from ..mixing.system import Point, System
from ..model.molecule.free_rotations import STILL

Response = Callable[[np.ndarray], np.ndarray]  # D -> F(D) - F(D of the solution)

STEP = 1e-4  # radians, for the finite difference: the functional's third derivative then adds 0.01%
EXCLUDED = 100.0  # Eh; the eigenvalue given to rotations that are left out
ROOTS = 3  # found together, so that a mode of another symmetry than the first has time to show


class Hessian:
    """Works on real vectors that hold each independent rotation once.

    The rotations of `generators` turn the whole system, and are left out. With `triplet`, `point` is a
    closed shell given with two spins, which rotate in opposite senses. `orbitals` are those of the `point`,
    if they are at hand.
    """

    def __init__(
        self,
        system: System,
        point: Point,
        generators: list[np.ndarray],
        triplet: bool = False,
        orbitals: Orbitals | None = None,
    ) -> None:
        self._system, self._point, self._triplet = system, point, triplet
        orbitals = orbitals or Orbitals(system, point)
        determinant, spins = Determinant.of(system, orbitals), slice(1 if triplet else None)
        if triplet:
            determinant = replace(determinant, vectors=np.concatenate([determinant.vectors[:1]] * 2))
        self._determinant, self._gradient = determinant, determinant.gradient(point.fock)
        self._dm, self._complex = determinant.density(), np.iscomplexobj(point.dm)
        self._where = determinant.is_free[spins] & orbitals.present[spins, ..., None]
        self.diagonal = self._on_diagonal(orbitals.gaps[spins]) * (1 + triplet)
        self.size = len(self.diagonal)
        self._rigid = np.zeros((0, self.size))
        if generators and not triplet:
            turns = [np.broadcast_to(system.symmetric_part(g), orbitals.vectors.shape) for g in generators]
            sizes, rows = np.linalg.svd([self._pack(determinant.angles_of(k)) for k in turns], False)[1:]
            self._rigid = rows[sizes > STILL]

    def rotation(self, vector: np.ndarray) -> np.ndarray:
        """K, in the orthonormal basis."""
        return self._determinant.rotation_of(self._angles(vector)).reshape(self._determinant.vectors.shape)

    def change(self, vector: np.ndarray) -> np.ndarray:
        """The change of the density in a small turn along `vector`. A straight step would leave the pure
        densities, where a meta-GGA has a kink."""
        return self._turned(vector).density() - self._dm

    def times(self, vector: np.ndarray, response: Response) -> np.ndarray:
        point, turned = self._point, self._turned(vector)
        potential = response(point.dm + (turned.density() - self._dm))
        slope = (turned.gradient(point.fock + potential) - self._gradient) / STEP
        slope = slope[:1] - slope[1:] if self._triplet else slope
        return 2 * self._allowed(self._pack(slope)) + EXCLUDED * (vector - self._allowed(vector))

    def subspace(self, response: Response) -> Davidson:
        return Davidson(lambda vectors: np.array([self.times(v, response) for v in vectors]), self.size)

    @property
    def is_empty(self) -> bool:
        """Whether symmetry, or the size of the basis, leaves no rotation."""
        return bool(np.linalg.norm(self._allowed(np.random.default_rng(0).normal(size=self.size))) < 1e-6)

    def starts(self, guesses: np.ndarray | None = None, skipped: int = 0) -> np.ndarray:
        """The `guesses`, filled up with the smallest gaps after those `skipped`."""
        return self._starts(self.diagonal, guesses, skipped)

    def starts_along(self, excitations: np.ndarray) -> np.ndarray:
        """The lowest of these excitation energies, which are laid out as the orbitals' gaps are.

        With exact exchange they are far nearer to the diagonal than the gaps, and in another order.
        """
        diagonal = self._on_diagonal(excitations)
        return self._starts(np.where(np.isfinite(diagonal), diagonal, self.diagonal))[:ROOTS]

    def _starts(
        self, diagonal: np.ndarray, guesses: np.ndarray | None = None, skipped: int = 0
    ) -> np.ndarray:
        """A random part gives each every symmetry."""
        indices = np.roll(np.argsort(diagonal), -skipped)[: 2 * ROOTS]
        units = [np.eye(1, self.size, index)[0] for index in indices]
        vectors = np.array([*([] if guesses is None else guesses[:ROOTS]), *units][: 2 * ROOTS])
        noise = np.random.default_rng(skipped).normal(size=vectors.shape)
        noise *= (diagonal - diagonal.min() + 0.3) ** -2.0
        noise /= np.linalg.norm(noise, axis=1)[:, None]
        return np.array([self._allowed(vector) for vector in vectors + 0.5 * noise])

    def precondition(self, residuals: np.ndarray, values: np.ndarray) -> np.ndarray:
        corrections = residuals / np.maximum(self.diagonal - values[:, None], LEAST_GAP)
        return np.array([self._allowed(vector) for vector in corrections])

    def _turned(self, vector: np.ndarray) -> Determinant:
        return self._determinant.turned(STEP * self._angles(self._allowed(vector)))

    def _angles(self, vector: np.ndarray) -> np.ndarray:
        angles = np.zeros(self._where.shape, complex if self._complex else float)
        angles[self._where] = np.array([1, 1j]) @ vector.reshape(2, -1) if self._complex else vector
        return np.concatenate([angles, -angles]) if self._triplet else angles

    def _pack(self, angles: np.ndarray) -> np.ndarray:
        elements = angles[: len(self._where)][self._where]
        return np.concatenate([elements.real, elements.imag]) if self._complex else elements.real

    def _on_diagonal(self, energies: np.ndarray) -> np.ndarray:
        """For the `energies` of all pairs of orbitals."""
        return np.tile(2 * energies[..., : self._where.shape[-1]][self._where], 1 + self._complex)

    def _allowed(self, vector: np.ndarray) -> np.ndarray:
        """Without what symmetry forbids, and without the rigid rotations."""
        if self._system.has_symmetry:
            vector = self._pack(self._determinant.symmetric_part(self._angles(vector)))
        return vector - (self._rigid @ vector) @ self._rigid
