"""Direct minimisation of the model's energy, with whole occupations.

This is L-BFGS on orbital rotations. It is preconditioned by the orbital energy gaps or, if
the model can, by `CoulombPreconditioner`.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..linalg.lbfgs import lbfgs_step
from ..mixing.rotations import Orbitals, rotated
from ..mixing.system import Point, System
from ..mixing.trust import TrustRegion
from .paths import Path

PAIRS = 12  # of steps and changes of the gradient that are kept
MAX_STEPS = 150
LONGEST = 0.5  # norm of a rotation; the trapezoid rule for the energy is good to its cube
STALE = 0.2  # of that; the orbitals may turn so far before the preconditioner is made anew
TRIES = 4  # of a step, each a third as long as the last


def downhill_path(
    system: System,
    evaluate: Callable[[np.ndarray], Point],
    preconditioner: Callable[[Orbitals], Callable[[np.ndarray], np.ndarray]],
    start: Point,
    region: TrustRegion | None = None,
) -> Path:
    """Ever lower points from `start`. The path ends at the edge of the `region`, or where none is lower."""

    def first_inverse(gradient: np.ndarray, _: list[float]) -> np.ndarray:
        return scale * precondition(gradient)

    point, dot = start, system.overlap_of
    pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=PAIRS)
    longest = LONGEST * np.sqrt(len(system.overlap))
    moved, scale, at_edge = np.inf, 1.0, False
    for _ in range(MAX_STEPS):
        if at_edge:
            return
        if moved > STALE * longest:
            moved = 0.0
            known = region.orbitals if region and point is region.centre else None
            precondition = preconditioner(known or Orbitals(system, point))
        direction = lbfgs_step(point.residual, pairs, dot, first_inverse)
        direction *= min(1.0, longest / (np.linalg.norm(direction) or 1))

        for _ in range(TRIES):
            dm = rotated(system, point.dm, direction)
            while region and region.size(dm) > region.radius and direction.any():
                direction, at_edge = _to_edge(region, point.dm, dm) * direction, True
                dm = rotated(system, point.dm, direction)
            trial = evaluate(dm)
            if dot(direction, point.residual + trial.residual) < 0:
                break
            direction = direction / 3
        else:
            if not pairs:
                return
            pairs.clear()
            continue
        # Where the curvature is not positive, Powell's damping makes the next step five times as long.
        change, expected = trial.residual - point.residual, -0.2 * dot(direction, point.residual)
        if (curvature := dot(direction, change)) < expected:
            change = change - point.residual * (expected - curvature) / (5 * expected)
        if expected > 0:
            pairs.append((direction, change))
        if len(pairs) == 1 and curvature > expected > 0:  # the length that the first step should have had
            scale = min(5 * expected / curvature, 2.0)
        point, angle = trial, float(np.linalg.norm(direction))
        moved += angle
        yield point, angle


def _to_edge(region: TrustRegion, inside: np.ndarray, outside: np.ndarray) -> float:
    """The share of the step between two densities that stays just within the `region`."""
    near, far, edge = np.sqrt(np.maximum([region.size(inside), region.size(outside), region.radius], 0))
    return 0.9 * (edge - near) / (far - near) if edge > near else 0.0
