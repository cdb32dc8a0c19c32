"""A preconditioner for orbital rotations that has the Coulomb response as well as the orbital energy gaps.

The Coulomb term makes the orbital Hessian's largest eigenvalues, and between occupied and empty orbitals it
costs a small part of a whole model step. So (gaps + 2 n^2 J) K = r is solved by conjugate gradients, for
orbitals that hold n electrons each.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..mixing.rotations import LEAST_GAP, Orbitals
from ..mixing.system import System
from ..support.threads import product
from .precision import single

Preconditioner = Callable[[np.ndarray], np.ndarray]  # on the angles of a canonical `Determinant`
Pairs = Callable[[np.ndarray], Any]  # the Coulomb integrals of `pair_products`, for some occupied orbitals
ACCURACY, STEPS = 0.05, 10  # exchange and correlation, which are left out, matter more than that


def by_gaps(orbitals: Orbitals) -> Preconditioner:
    """Divides angles by the gaps of these `orbitals`, of which none counts as less than `LEAST_GAP`."""
    factors = (orbitals.steps > 0) / np.maximum(orbitals.gaps, LEAST_GAP)
    return lambda angles: angles * factors[..., : angles.shape[-1]]


class CoulombPreconditioner:
    """For real orbitals of a molecule, restricted closed-shell or unrestricted."""

    def __init__(self, system: System, orbitals: Orbitals, pairs: Pairs) -> None:
        self._strength = 2 * float(orbitals.occupations.max()) ** 2
        self._counts = np.count_nonzero(orbitals.occupations[:, 0], axis=-1)
        self._empty, self._pairs, gaps = [], [], []
        for vectors, count, own in zip(orbitals.vectors, self._counts, orbitals.gaps, strict=True):
            coefficients = product(system.x[0], vectors[0])
            self._empty.append(single(coefficients[:, count:]))
            self._pairs.append(pairs(single(coefficients[:, :count])))
            gaps.append(own[0, :count, count:])
        self._shapes = [block.shape for block in gaps]
        self._gaps = np.maximum(np.concatenate(gaps, axis=None), LEAST_GAP).astype(np.float32)

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        blocks = [(spin, 0, slice(count, None), slice(count)) for spin, count in enumerate(self._counts)]
        rest = np.concatenate([angles[block].T for block in blocks], axis=None)
        scale, result = np.linalg.norm(rest) or 1.0, np.zeros_like(angles)
        for block, solution in zip(blocks, self._split(self._solve(single(rest / scale))), strict=True):
            result[block] = solution.T
        return scale * result

    def _solve(self, rest: np.ndarray) -> np.ndarray:
        solution, step = np.zeros_like(rest), rest / self._gaps
        size = first = rest @ step
        for _ in range(STEPS):
            if size <= ACCURACY**2 * first:
                break
            product = self._gaps * step + self._coulomb(step)
            length = size / (step @ product)
            solution, rest = solution + length * step, rest - length * product
            before, size = size, rest @ (scaled := rest / self._gaps)
            step = scaled + size / before * step
        return solution

    def _coulomb(self, rotation: np.ndarray) -> np.ndarray:
        spins = list(zip(self._pairs, self._empty, strict=True))
        fit = sum(p.fit((k @ a.T)[None]) for (p, a), k in zip(spins, self._split(rotation), strict=True))
        return np.concatenate([p.coulomb(self._strength * fit)[0] @ a for p, a in spins], axis=None)

    def _split(self, flat: np.ndarray) -> list[np.ndarray]:
        first = int(np.prod(self._shapes[0]))
        return [part.reshape(s) for part, s in zip((flat[:first], flat[first:]), self._shapes, strict=False)]
