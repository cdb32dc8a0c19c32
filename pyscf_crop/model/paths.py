"""How far to follow an iteration on the model's surface. Every local solver stops by this one rule.

A *soft* rotation changes the energy by almost nothing, as when an open-shell atom turns in a weak field,
among ghost atoms or on a grid. A tiny gradient then asks for a long step. The model's own error decides where
that step would end, so it would spoil a solution that is almost converged. Such a step is left out unless the
gradient along it is both above the tolerance and clear of the model's error.
"""

from collections.abc import Iterable

from ..mixing.problem import Problem
from ..mixing.system import Point

Path = Iterable[tuple[Point, float]]  # each point of an iteration, with the angle of the step that led to it

LOOSEST = 0.03  # a residual that fixes the order of the orbitals, however bad the start
SOFT = 0.003  # Eh; a curvature that the model's grid can give to a rotation that costs nothing
DOUBTFUL = 0.03  # share of the first residual that may be the model's error, once the rest has been removed
PROGRESS = 1.5  # a residual must fall by this factor to count as smaller
PATIENCE = 10  # steps without that, after which the rest is the model's rounding


def follow(
    path: Path, start: Point, problem: Problem, accuracy: float, first: float | None = None
) -> tuple[Point, bool]:
    """Where to stop on the `path` from `start`, and whether the model's equations count as solved there.

    They do once no more than the share `accuracy` of the `first` residual is left, or only soft rotations
    are. By default that residual is the start's.
    """
    first = start.norm if first is None else first
    target = min(max(accuracy * first, problem.resolution), LOOSEST)
    if start.norm <= target:
        return start, True
    enough = min(max(DOUBTFUL * first, problem.tolerance), LOOSEST)
    best, point, way, idle = start, start, 0.0, 0
    for point, angle in path:
        way, idle = way + angle, idle + 1
        if best.norm <= enough and (SOFT * way > best.norm or idle > PATIENCE):
            return best, True
        if point.norm <= target:
            return point, True
        if PROGRESS * point.norm < best.norm:
            best, way, idle = point, 0.0, 0
    return (best, True) if best.norm <= enough else (point, False)


def end_of(path: Path, start: Point, norm: float) -> Point:
    """The first point of the `path` whose residual is under `norm`, or else its last."""
    point, points = start, iter(path)
    while point.norm >= norm and (following := next(points, None)):
        point = following[0]
    return point
