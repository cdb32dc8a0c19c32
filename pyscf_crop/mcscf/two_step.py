"""The orbitals are optimised between CI solves, at fixed density matrices. It suits a costly CI.

That is a fixed-point iteration on the orbitals, whose residual is the rotation of one such optimisation. CROP
accelerates it. It needs no minimum, so it also finds an excited root that is a saddle point.
"""

from itertools import islice

import numpy as np

from ..linalg.crop import crop_update
from ..linalg.subspace import Subspace
from .one_step import LONGEST, Goal, OneStep
from .super_ci import SuperCI
from .surface import CASSurface, Wavefunction

SOLVES = 60  # of the CI, at most
DEPTH = 8  # of CROP's history
RELAXED, INNER_STEPS = 0.03, 30  # the share of the gradient that an optimisation leaves, and its most steps
CI_RESIDUAL = 0.1  # as a share of the orbital gradient at the point before
# So many mixed steps that raise the energy show that it is not convex. L-BFGS then serves an exact CI better.
UNDONE = 3
COUPLING = 3  # how many times more is gained if the CI may follow the orbitals


class TwoStep:
    """It has the methods of `OneStep`. If it `minimises`, a mixed step that raises the energy is undone."""

    def __init__(self, surface: CASSurface, minimises: bool = True) -> None:
        self._surface, self._minimises, self._inner = surface, minimises, OneStep(surface, relaxes_ci=False)
        self._latest: tuple[Wavefunction, np.ndarray, np.ndarray, float] | None = None

    def solve(self, start: Wavefunction, goal: Goal) -> tuple[Wavefunction, bool]:
        surface, point, history = self._surface, start, Subspace(DEPTH)
        position, metric, undone = np.zeros(surface.allowed.shape), None, 0
        for _ in range(SOLVES):
            if point.norm < goal.gradient and self.gain(point) < goal.energy:
                return point, True
            mo, residual, _ = self._relaxed(point)
            if np.linalg.norm(residual) > LONGEST:  # the iteration is far from linear
                history, metric = Subspace(DEPTH), None
            metric, plain = metric or SuperCI(surface, point), position + residual
            mixed = crop_update(history, plain.ravel(), metric(residual, 0.5).ravel(), "mixed").x
            further = mixed.reshape(plain.shape) - plain
            further *= min(1.0, LONGEST / (np.linalg.norm(further) or 1))
            tolerance = (CI_RESIDUAL * max(point.norm, goal.gradient)) ** 2
            trial = surface.at(surface.rotated(mo, further), point, tolerance)
            if self._minimises and further.any() and trial.energy > point.energy + trial.noise:
                history, further, undone = Subspace(DEPTH), 0 * further, undone + 1
                trial = surface.at(mo, point, tolerance)
            point, position = trial, plain + further
            if undone == UNDONE and surface.solver.is_exact:
                break
        return point, False

    def gain(self, point: Wavefunction) -> float:
        return COUPLING * self._relaxed(point)[2]

    def _relaxed(self, point: Wavefunction) -> tuple[np.ndarray, np.ndarray, float]:
        """The best orbitals for the density matrices of the `point`, the rotation to them, and its gain."""
        if self._latest is None or self._latest[0] is not point:
            way = self._inner.way
            for end in islice(self._inner.path(point), INNER_STEPS):
                if end.norm <= RELAXED * point.norm:
                    break
            self._latest = point, end.mo, self._inner.way - way, point.energy - end.energy
        return self._latest[1:]
