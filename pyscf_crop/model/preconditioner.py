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

Pairs = Callable[[np.ndarray], Any]  # the Coulomb integrals of `pair_products`, for some occupied orbitals
ACCURACY, STEPS = 0.05, 10  # exchange and correlation, which are left out, matter more than that


class CoulombPreconditioner:
    """For real orbitals of a molecule, restricted closed-shell or unrestricted."""

    def __init__(self, system: System, orbitals: Orbitals, pairs: Pairs) -> None:
        self._system, self._strength = system, 2 * float(orbitals.occupations.max()) ** 2
        self._vectors, self._empty, self._pairs, gaps = [], [], [], []
        for vectors, filling, own in zip(orbitals.vectors, orbitals.occupations, orbitals.gaps, strict=True):
            full = filling[0] > 0
            self._vectors.append((vectors[0][:, full], vectors[0][:, ~full]))
            occupied, empty = (single(product(system.x[0], part)) for part in self._vectors[-1])
            self._empty.append(empty)
            self._pairs.append(pairs(occupied))
            gaps.append(own[0][full][:, ~full])
        self._shapes = [block.shape for block in gaps]
        self._gaps = np.maximum(np.concatenate(gaps, axis=None), LEAST_GAP).astype(np.float32)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        blocks = residual.reshape(len(self._vectors), *[len(self._vectors[0][0])] * 2)
        rest = np.concatenate(
            [i.T @ r @ a for (i, a), r in zip(self._vectors, blocks, strict=True)], axis=None
        )
        scale = np.linalg.norm(rest) or 1.0
        solution = self._split(scale * self._solve(single(rest / scale)).astype(float))
        half = np.array([[product(i, k, a.T)] for (i, a), k in zip(self._vectors, solution, strict=True)])
        return self._system.symmetric_part(half - half.swapaxes(-1, -2)).ravel()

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
