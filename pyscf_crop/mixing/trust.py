"""The one rule that limits a step.

About the lowest real point (F0, D0), a step minimises the model's energy plus p |D - D0|^2 / 2. For whole
occupations the penalty p is a level shift. The real energy of the step is then set against the prediction:

    it fell by half of that or more    p <- p / 4
    it did not                         p <- p + 2 (actual - predicted) / |D - D0|^2

The second is the p that would have predicted right, and at least doubles p if the energy rose. A point that
lies lower becomes the centre. This is Levenberg and Marquardt's form of a trust region.

Whatever p is, a step also obeys

    tr F0 (D - D0) <= climb.

The left side is the real energy to first order. A step can gain against it only by a negative curvature: that
of exchange and correlation, or of the history's correction. Those are what the model knows least well.
The bound is `MAX_CLIMB`, but widens for the next step whenever one has reached it and has gained as
predicted.
"""

from dataclasses import dataclass, replace

import numpy as np

from .problem import Problem
from .system import SAME_STATE, Point, System

# Eh. A step that is wrong about the curvature then ends about this far up. One that is right, from a saddle
# point, gains enough for the real gradient to lead the next.
MAX_CLIMB = 0.03
SHORT_STEP = 0.01  # a change of the density over which the trapezoid rule gives the energy to a percent
GOOD = 0.5  # share of the predicted gain
WIDENED = 4  # times the climb of a good step: twice its length
RELAXED = 4  # a good step undoes two doublings


@dataclass(frozen=True)
class TrustRegion:
    """`refused` are the densities of other states that proved no lower than the `centre`."""

    centre: Point | None = None
    penalty: float = 0.0
    refused: tuple[np.ndarray, ...] = ()
    climb: float = MAX_CLIMB

    def judged(self, system: System, problem: Problem, point: Point, predicted: float) -> "TrustRegion":
        """After a real build at `point`, where the energy was `predicted` to change by so much."""
        centre, penalty, refused = self.centre, self.penalty, self.refused
        if centre is None:
            return replace(self, centre=point)
        actual = energy_change(system, centre, point) - problem.noise
        climb = MAX_CLIMB
        if actual <= GOOD * predicted:
            penalty /= RELAXED
            climb = max(climb, WIDENED * system.trace(centre.fock, point.dm - centre.dm))
        elif length := system.squared_length(point.dm - centre.dm):
            penalty += 2 * (actual - predicted) / length
        if actual <= 0:
            return TrustRegion(point, penalty, refused, climb)
        if system.distance(point.dm, centre.dm) > SAME_STATE:
            refused = (*refused, point.dm)
        return TrustRegion(centre, penalty, refused)


def energy_change(system: System, a: Point, b: Point) -> float:
    """From the loop's own energies or, where those are not known, by the trapezoid rule."""
    if a.energy is None or b.energy is None:
        return system.energy_step(a, b)
    return b.energy - b.energy_offset - a.energy + a.energy_offset
