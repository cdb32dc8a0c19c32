"""The trust region: one radius, and one ratio test (Nocedal and Wright, Numerical Optimization, chapter 4).

The *centre* (F0, D0) is the real point with the lowest energy so far. The *size* of a step is the energy that
it would cost electrons that do not interact, in the levels M that give the centre's density:

    size(D) = tr M (D - D0) - T (S - S0).

For whole occupations there is no entropy S, and M has the centre's orbital energies, with no gap under 0.1
Eh. A rotation by the angles k then has the size sum_ia (e_a - e_i) k_ia^2. So the size is a squared length,
in Eh, which counts a rotation into a high level as longer than one between near levels. No step exceeds the
radius.

The ratio of the real change of energy to the predicted one sets the next radius:

    under 1/4    a sixteenth of the step's size, which is a quarter of its length
    over 3/4     four times the step's size, if that is more than before

The model can have false minima far away, so a radius beyond `USUAL` lasts for one step only. A point that
lies lower becomes the centre.
"""

from dataclasses import dataclass, replace

import numpy as np

from .problem import Problem
from .rotations import Orbitals
from .system import Point, System

USUAL = 0.03  # Eh; if the model is wrong about the curvature, a step of this size ends about this far up
POOR, GOOD = 0.25, 0.75
SHRUNK, GROWN = 1 / 16, 4
SHORT_STEP = 0.01  # a change of the density over which the trapezoid rule gives the energy to a percent


@dataclass(frozen=True)
class TrustRegion:
    system: System
    centre: Point
    levels: np.ndarray  # M
    radius: float
    orbitals: Orbitals | None  # the centre's, if its occupations are whole

    @classmethod
    def about(cls, system: System, problem: Problem, centre: Point, radius: float = 0.0) -> "TrustRegion":
        if problem.fractional:
            orbitals, levels = None, centre.fock - system.from_orthonormal(centre.residual)
        else:
            orbitals = Orbitals(system, centre)
            levels = orbitals.separated_levels()
        return cls(
            system,
            centre,
            np.broadcast_to(levels, centre.dm.shape),
            radius or usual_radius(problem),
            orbitals,
        )

    def size(self, dm: np.ndarray, energy_offset: float = 0.0) -> float:
        """Of the step to the density `dm`. Its `energy_offset` is as in `Point`."""
        centre = self.centre
        return self.system.trace(self.levels, dm - centre.dm) - energy_offset + centre.energy_offset

    def reaching(self, dm: np.ndarray, energy_offset: float) -> "TrustRegion":
        """With the radius to begin with, if the loop's plain step would go to `dm`."""
        return replace(self, radius=max(self.radius, GROWN * self.size(dm, energy_offset)))

    def judged(self, problem: Problem, point: Point, predicted: float) -> "TrustRegion":
        """After a real build at `point`, where the energy was `predicted` to change by so much."""
        actual = energy_change(self.system, problem, self.centre, point) - problem.noise
        size, radius = self.size(point.dm, point.energy_offset), min(self.radius, usual_radius(problem))
        if is_poor(actual, predicted):
            radius = max(SHRUNK * min(size, self.radius), problem.noise)
        elif actual <= GOOD * predicted:
            radius = max(radius, GROWN * size)
        else:
            radius = max(radius, size)
        if actual > 0:
            return replace(self, radius=radius)
        return TrustRegion.about(self.system, problem, point, radius)


def is_poor(actual: float, predicted: float) -> bool:
    """The ratio test, for a real change of the energy and the model's prediction of it."""
    return actual > POOR * predicted


def usual_radius(problem: Problem) -> float:
    """Smeared electrons move between levels of almost one energy, so no size is known to be too large."""
    return np.inf if problem.fractional else USUAL


def energy_change(system: System, problem: Problem, a: Point, b: Point) -> float:
    """From the loop's own energies, unless the trapezoid rule on the Fock matrices is the more precise.

    Over a short step on a smooth surface, that rule errs by less than 1 Eh times the cube of the length. A
    larger difference is noise in the loop's energies, such as k-point symmetry or screening gives them.
    """
    by_trapezoid = system.energy_step(a, b)
    if a.energy is None or b.energy is None:
        return by_trapezoid
    by_loop = b.energy - b.energy_offset - a.energy + a.energy_offset
    if problem.has_kinks and abs(by_loop) > problem.noise:
        return by_loop
    length = np.sqrt(abs(system.squared_length(b.dm - a.dm)))
    return by_trapezoid if length < SHORT_STEP and abs(by_loop - by_trapezoid) > length**3 else by_loop
