"""The orbitals of a determinant, and rotations in their own basis (Van Voorhis and Head-Gordon 2002).

With the o filled orbitals first, a rotation is K = A - A^H, where A has only o columns. Its *angles* A[p, i]
mix the orbital p into a fuller one, i. So a rotation costs n^2 o operations, and not n^3. The orbitals are
never made canonical again, and so the same angles stand for the same rotation before and after a step.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..support.threads import product
from .rotations import Orbitals
from .system import Point, System, adjoint


@dataclass(frozen=True)
class Determinant:
    """`vectors` are all orbitals, in the orthonormal basis, and `occupations` those of the first o.

    Angles have the axes [spin, k-point, p, i]. So do `steps`, which are n_i - n_p for each spin, and
    `is_free`, which marks the angles that may change.
    """

    system: System
    vectors: np.ndarray
    occupations: np.ndarray
    steps: np.ndarray
    is_free: np.ndarray

    @classmethod
    def of(cls, system: System, orbitals: Orbitals, is_free: np.ndarray | bool = True) -> "Determinant":
        """Of these canonical `orbitals`. `is_free` may rule out some pairs of them."""
        count, numbers = orbitals.filled_count, orbitals.occupations
        steps = numbers[..., None, :count] - numbers[..., :, None]
        pairs = (orbitals.steps > 0) & is_free
        return cls(system, orbitals.vectors, numbers[..., :count], steps, pairs[..., :count])

    @property
    def filled(self) -> np.ndarray:
        return self.vectors[..., : self.occupations.shape[-1]]

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """Of the filled orbitals, in the atomic orbitals."""
        return product(self.system.x, self.filled)

    def density(self) -> np.ndarray:
        """In the atomic orbitals."""
        return product(self._coefficients * self.occupations[..., None, :], adjoint(self._coefficients))

    def gradient(self, fock: np.ndarray) -> np.ndarray:
        """The commutator of `fock` with the density, as angles: F[p, i] (n_i - n_p)."""
        half = product(adjoint(self.system.x), product(fock, self._coefficients))
        angles = product(adjoint(self.vectors), half) * self.steps
        if self.system.open_shell:
            angles = angles.sum(axis=0, keepdims=True)
        return self.symmetric_part(angles * self.is_free)

    def point(self, fock: np.ndarray, dm: np.ndarray, gradient: np.ndarray) -> Point:
        """For its own density and `gradient`. The residual is that of the free angles alone."""
        return Point(fock, dm, self.rotation_of(gradient), self.system.effective(fock, dm))

    def angles_of(self, flat: np.ndarray) -> np.ndarray:
        """Those of a residual or a rotation in the orthonormal basis."""
        half = product(flat.reshape(self.vectors.shape), self.filled)
        return product(adjoint(self.vectors), half) * self.is_free

    def rotation_of(self, angles: np.ndarray) -> np.ndarray:
        """K in the orthonormal basis, flat, and without the elements that symmetry forbids."""
        half = product(self.vectors, angles, adjoint(self.filled))
        return self.system.symmetric_part(half - adjoint(half)).ravel()

    def symmetric_part(self, angles: np.ndarray) -> np.ndarray:
        return self.angles_of(self.rotation_of(angles)) if self.system.has_symmetry else angles

    def turned(self, angles: np.ndarray) -> "Determinant":
        """After exp(K) in Cayley's form, 2 (1 - K / 2)^-1 - 1. Only a block of size o has to be inverted."""
        count = angles.shape[-1]
        within, outward, empty = angles[..., :count, :], angles[..., count:, :], self.vectors[..., count:]
        block = np.eye(count) - (within - adjoint(within)) / 2 + adjoint(outward) @ outward / 4
        midway = (self.filled + product(empty, outward) / 2) @ np.linalg.inv(block)
        parts = 2 * midway - self.filled, empty - product(midway, adjoint(outward))
        return replace(self, vectors=np.concatenate(parts, axis=-1))
