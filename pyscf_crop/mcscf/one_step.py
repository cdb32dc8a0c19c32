"""L-BFGS on the orbitals, with the CI solved at each point. It suits a CI that costs little."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..linalg.lbfgs import lbfgs_path, lbfgs_step
from .super_ci import SuperCI
from .surface import CASSurface, Wavefunction

PAIRS = 30  # of steps and changes of the gradient that are kept
STEPS = 400  # a good start takes 10, and a poor one 50
LONGEST = 0.4  # norm of a rotation
CI_RESIDUAL = 0.02  # as a share of the orbital gradient at the point before


@dataclass(frozen=True)
class Goal:
    """For the orbital gradient, and for the energy that is still to be gained."""

    gradient: float
    energy: float

    def times(self, share: float) -> "Goal":
        """For this `share` of the gradient. The energy goes as its square."""
        return Goal(share * self.gradient, share**2 * self.energy)


class OneStep:
    """A `Landscape`, and the way to its minimum. It remembers the curvature from one call to the next.

    Unless it `relaxes_ci`, it keeps the density matrices of its start.
    """

    longest, stale, at_edge = LONGEST, 0.02, False

    def __init__(self, surface: CASSurface, relaxes_ci: bool = True) -> None:
        self._surface, self._relaxes_ci = surface, relaxes_ci
        self._pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=PAIRS)
        self._latest: tuple[Wavefunction, SuperCI] | None = None
        self.way = np.zeros(surface.allowed.shape)  # the sum of the steps

    def solve(self, start: Wavefunction, goal: Goal) -> tuple[Wavefunction, bool]:
        """The last point, and whether it meets the `goal`."""
        point = start
        for point in self.path(start):
            if point.norm < goal.gradient and self.gain(point) < goal.energy:
                return point, True
        return point, False

    def path(self, start: Wavefunction) -> Iterator[Wavefunction]:
        yield start
        for point, _ in lbfgs_path(self, start, self._pairs, STEPS):
            self.way = self.way + self._step
            yield point

    def gain(self, point: Wavefunction) -> float:
        """The energy that is still to be gained from this `point`, to second order."""
        inverse = self.preconditioner(point)
        return (
            -self.dot(
                point.residual, lbfgs_step(point.residual, self._pairs, self.dot, lambda g, _: inverse(g))
            )
            / 2
        )

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(np.vdot(a, b))

    def length(self, step: np.ndarray) -> float:
        return float(np.linalg.norm(step))

    def preconditioner(self, point: Wavefunction) -> Callable[[np.ndarray], np.ndarray]:
        if self._latest is None or self._latest[0] is not point:
            self._latest = point, SuperCI(self._surface, point)
        return self._latest[1]

    def moved(self, point: Wavefunction, step: np.ndarray) -> tuple[Wavefunction, np.ndarray]:
        tolerance, self._step = (CI_RESIDUAL * point.norm) ** 2 if self._relaxes_ci else None, step
        return self._surface.at(self._surface.rotated(point.mo, step), point, tolerance), step

    def is_lower(self, trial: Wavefunction, point: Wavefunction, step: np.ndarray) -> bool:
        return trial.energy < point.energy + (trial.noise if self._relaxes_ci else 1e-14 * abs(point.energy))
