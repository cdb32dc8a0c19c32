"""L-BFGS (Nocedal 1980) on a curved space, such as that of orbitals.

SciPy's needs flat coordinates and the value of the function. Orbital rotations have only the gradient.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

TRIES = 4  # of a step, each a third as long as the last


class Landscape(Protocol):
    """What is minimised. Each of its points has the gradient as its ``residual``.

    Attributes
    ----------
    longest, stale : float
        The greatest `length` of a step, and the way after which the preconditioner is made anew.
    at_edge : bool
        Whether a step has had to be cut short, so that the path is to end.
    """

    longest: float
    stale: float
    at_edge: bool

    def dot(self, a: np.ndarray, b: np.ndarray) -> float: ...

    def length(self, step: np.ndarray) -> float: ...

    def preconditioner(self, point: Any) -> Callable[[np.ndarray], np.ndarray]: ...

    def moved(self, point: Any, step: np.ndarray) -> tuple[Any, np.ndarray]:
        """The point that the `step` leads to, and the step as it was taken."""

    def is_lower(self, trial: Any, point: Any, step: np.ndarray) -> bool: ...


def lbfgs_path(
    landscape: Landscape, start: Any, pairs: deque[tuple[np.ndarray, np.ndarray]], steps: int
) -> Iterator[tuple[Any, float]]:
    """Ever lower points from `start`, each with the norm of its step. The `pairs` are kept up to date."""

    def first_inverse(gradient: np.ndarray, _: list[float]) -> np.ndarray:
        return scale * precondition(gradient)

    point, dot, way, scale = start, landscape.dot, np.inf, 1.0
    for _ in range(steps):
        if landscape.at_edge:
            return
        if way > landscape.stale:
            way, precondition = 0.0, landscape.preconditioner(point)
        direction = lbfgs_step(point.residual, pairs, dot, first_inverse)
        length = landscape.length(direction)
        direction *= min(1.0, landscape.longest / (length or 1))

        for _ in range(TRIES):
            trial, direction = landscape.moved(point, direction)
            if landscape.is_lower(trial, point, direction):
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
        point, way = trial, way + min(length, landscape.longest)
        yield point, float(np.linalg.norm(direction))


def lbfgs_step(
    gradient: np.ndarray,
    pairs: Sequence[Sequence[np.ndarray]],
    dot: Callable[[np.ndarray, np.ndarray], float],
    first_inverse: Callable[[np.ndarray, list[float]], np.ndarray],
) -> np.ndarray:
    """-H^-1 `gradient`. Each of the `pairs` begins with a step and the change of the gradient, oldest first.

    ``first_inverse(q, shares)`` applies the first guess at H^-1 to q, which is the `gradient` less those
    `shares` of the changes, newest first.
    """
    rest, shares, curvatures = gradient, [], []
    for step, change, *_ in reversed(pairs):
        curvatures.append(dot(step, change))
        shares.append(dot(step, rest) / curvatures[-1])
        rest = rest - shares[-1] * change
    result = first_inverse(rest, shares)
    for (step, change, *_), share, curvature in zip(pairs, shares[::-1], curvatures[::-1], strict=True):
        result = result + (share - dot(change, result) / curvature) * step
    return -result
