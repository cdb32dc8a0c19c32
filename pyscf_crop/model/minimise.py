"""Direct minimisation of the model's energy, with whole occupations.

This is L-BFGS on orbital rotations. It is preconditioned by the orbital energy gaps or, if
the model can, by `CoulombPreconditioner`.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..linalg.lbfgs import lbfgs_path
from ..mixing.rotations import Orbitals, rotated
from ..mixing.system import Point, System
from ..mixing.trust import TrustRegion
from .paths import Path

PAIRS = 12  # of steps and changes of the gradient that are kept
MAX_STEPS = 150
LONGEST = 0.5  # norm of a rotation; the trapezoid rule for the energy is good to its cube
STALE = 0.2  # of that; the orbitals may turn so far before the preconditioner is made anew


def downhill_path(
    system: System,
    evaluate: Callable[[np.ndarray], Point],
    preconditioner: Callable[[Orbitals], Callable[[np.ndarray], np.ndarray]],
    start: Point,
    region: TrustRegion | None = None,
) -> Path:
    """Ever lower points from `start`. The path ends at the edge of the `region`, or where none is lower."""
    landscape = Determinants(system, evaluate, preconditioner, region)
    return lbfgs_path(landscape, start, deque(maxlen=PAIRS), MAX_STEPS)


class Determinants:
    """The `Landscape` of an SCF."""

    def __init__(
        self,
        system: System,
        evaluate: Callable[[np.ndarray], Point],
        preconditioner: Callable[[Orbitals], Callable[[np.ndarray], np.ndarray]],
        region: TrustRegion | None,
    ) -> None:
        self._system, self._evaluate, self._preconditioner = system, evaluate, preconditioner
        self._region, self.at_edge = region, False
        self.longest = LONGEST * np.sqrt(len(system.overlap))
        self.stale = STALE * self.longest

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return self._system.overlap_of(a, b)

    def preconditioner(self, point: Point) -> Callable[[np.ndarray], np.ndarray]:
        known = self._region.orbitals if self._region and point is self._region.centre else None
        return self._preconditioner(known or Orbitals(self._system, point))

    def moved(self, point: Point, step: np.ndarray) -> tuple[Point, np.ndarray]:
        region, dm = self._region, rotated(self._system, point.dm, step)
        while region and region.size(dm) > region.radius and step.any():
            step, self.at_edge = _to_edge(region, point.dm, dm) * step, True
            dm = rotated(self._system, point.dm, step)
        return self._evaluate(dm), step

    def is_lower(self, trial: Point, point: Point, step: np.ndarray) -> bool:
        """By the trapezoid rule."""
        return self.dot(step, point.residual + trial.residual) < 0


def _to_edge(region: TrustRegion, inside: np.ndarray, outside: np.ndarray) -> float:
    """The share of the step between two densities that stays just within the `region`."""
    near, far, edge = np.sqrt(np.maximum([region.size(inside), region.size(outside), region.radius], 0))
    return 0.9 * (edge - near) / (far - near) if edge > near else 0.0
