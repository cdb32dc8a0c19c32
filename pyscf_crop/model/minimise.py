"""Direct minimisation of the model's energy, with whole occupations.

This is L-BFGS on the angles of a `Determinant`. It is preconditioned by the orbital energy gaps or, if the
model can, by those and the Coulomb response.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..linalg.lbfgs import lbfgs_path
from ..mixing.determinant import Determinant
from ..mixing.rotations import Orbitals
from ..mixing.system import Point, System, adjoint
from ..mixing.trust import TrustRegion
from .paths import Path
from .preconditioner import Preconditioner

PAIRS = 12  # of steps and changes of the gradient that are kept
MAX_STEPS = 150
LONGEST = 0.7  # radians, for any one orbital; a little short of the inflection between two configurations
STALE = 0.4  # radians; an orbital may turn so far before the preconditioner is made anew
SHORT = 0.1  # the norm of a step up to which the slopes at its ends give the change of the energy


def downhill_path(
    system: System,
    fock_of: Callable[[np.ndarray], np.ndarray],
    preconditioner: Callable[[Orbitals], Preconditioner],
    start: Point,
    region: TrustRegion | None = None,
    is_free: np.ndarray | bool = True,
) -> Path:
    """Ever lower points from `start`. The path ends at the edge of the `region`, or where none is lower.

    `is_free` marks the pairs of the start's canonical orbitals that may mix. The residuals are theirs alone.
    """
    landscape = Determinants(system, fock_of, preconditioner, start, region, is_free)
    for place, angle in lbfgs_path(landscape, landscape.start, deque(maxlen=PAIRS), MAX_STEPS):
        yield place.point, np.sqrt(2) * angle  # K has each angle twice


@dataclass(frozen=True)
class Place:
    """A `point`, with its orbitals, and its gradient in their angles as the `residual`."""

    point: Point
    determinant: Determinant
    residual: np.ndarray


class Determinants:
    """The `Landscape` of an SCF."""

    longest, stale = LONGEST, STALE

    def __init__(
        self,
        system: System,
        fock_of: Callable[[np.ndarray], np.ndarray],
        preconditioner: Callable[[Orbitals], Preconditioner],
        start: Point,
        region: TrustRegion | None,
        is_free: np.ndarray | bool,
    ) -> None:
        self._system, self._fock_of, self._preconditioner = system, fock_of, preconditioner
        self._region, self.at_edge = region, False
        known = region.orbitals if region and start is region.centre else None
        self._first_orbitals = known or Orbitals(system, start)
        determinant = Determinant.of(system, self._first_orbitals, is_free)
        self.start = Place(start, determinant, determinant.angles_of(start.residual))

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return 2 * self._system.trace(a, b)

    def length(self, step: np.ndarray) -> float:
        """The largest angle through which an orbital turns. It does not grow with the size of the system.

        For a short step, its norm is bound enough.
        """
        if (norm := float(np.linalg.norm(step))) < SHORT:
            return norm
        return float(np.sqrt(np.linalg.eigvalsh(adjoint(step) @ step).max(initial=0)))

    def preconditioner(self, place: Place) -> Preconditioner:
        """It works in the orbitals that are canonical at this `place`, and turns with them from there on."""
        determinant = place.determinant
        if place is self.start:
            canonical = self._preconditioner(self._first_orbitals)
            return lambda angles: determinant.symmetric_part(canonical(angles) * determinant.is_free)
        orbitals = Orbitals(self._system, place.point)
        canonical, turn = self._preconditioner(orbitals), adjoint(orbitals.vectors) @ determinant.vectors
        count = place.residual.shape[-1]
        inner = turn[..., :count, :count]

        def precondition(angles: np.ndarray) -> np.ndarray:
            result = adjoint(turn) @ canonical(turn @ angles @ adjoint(inner)) @ inner
            return determinant.symmetric_part(result * determinant.is_free)

        return precondition

    def moved(self, place: Place, step: np.ndarray) -> tuple[Place, np.ndarray]:
        region = self._region
        while True:
            determinant = place.determinant.turned(step)
            dm = determinant.density()
            if not (region and region.size(dm) > region.radius and step.any()):
                fock = self._fock_of(dm)
                gradient = determinant.gradient(fock)
                return Place(determinant.point(fock, dm, gradient), determinant, gradient), step
            step, self.at_edge = _to_edge(region, place.point.dm, dm) * step, True

    def is_lower(self, trial: Place, place: Place, step: np.ndarray) -> bool:
        """By the trapezoid rule: in the density for a long step, and for a short one in the angles, where
        rounding does less harm."""
        if np.linalg.norm(step) > SHORT:
            return self._system.energy_step(place.point, trial.point) < 0
        return self.dot(step, place.residual + trial.residual) < 0


def _to_edge(region: TrustRegion, inside: np.ndarray, outside: np.ndarray) -> float:
    """The share of the step between two densities that stays just within the `region`."""
    near, far, edge = np.sqrt(np.maximum([region.size(inside), region.size(outside), region.radius], 0))
    return 0.9 * (edge - near) / (far - near) if edge > near else 0.0
