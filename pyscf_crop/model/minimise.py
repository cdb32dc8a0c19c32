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
from .allowance import Allowance
from .response import ResponseModel

PAIRS = 12  # of steps and changes of the gradient that are kept
MAX_STEPS = 150
LONGEST = 0.5  # norm of a rotation; the trapezoid rule for the energy is good to its cube
STALE = 0.2  # of that; the orbitals may turn so far before the preconditioner is made anew
TRIES = 4  # of a step, each a third as long as the last


def minimise(
    system: System,
    evaluate: Callable[[np.ndarray], Point],
    start: Point,
    target: float,
    model: ResponseModel | None = None,
    allowance: Allowance | None = None,
    max_climb: float = np.inf,
) -> tuple[Point, bool]:
    """The lowest point reached from `start`, and whether its residual is under `target`.

    It stops when the `allowance` is spent, or where tr F (D - D_start), with the start's F, is `max_climb`.
    """

    def first_inverse(gradient: np.ndarray, _: list[float]) -> np.ndarray:
        return scale * precondition(gradient)

    def climb(rotation: np.ndarray) -> tuple[np.ndarray, float]:
        dm = rotated(system, point.dm, rotation)
        return dm, system.trace(start.fock, dm - start.dm)

    point, dot = start, system.overlap_of
    pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=PAIRS)
    longest = LONGEST * np.sqrt(len(system.overlap))
    moved, scale, at_bound = np.inf, 1.0, False
    for _ in range(MAX_STEPS):
        if np.linalg.norm(point.residual) <= target:
            return point, True
        if at_bound or (allowance and allowance.is_spent):
            break
        if moved > STALE * longest:
            moved = 0.0
            precondition = model.preconditioner(point) if model else Orbitals(system, point).precondition
        direction = lbfgs_step(point.residual, pairs, dot, first_inverse)
        direction *= min(1.0, longest / (np.linalg.norm(direction) or 1))

        for _ in range(TRIES):
            dm, height = climb(direction)
            while height > max_climb:
                direction, at_bound = direction / 2, True
                dm, height = climb(direction)
            trial = evaluate(dm)
            if dot(direction, point.residual + trial.residual) < 0:
                break
            direction = direction / 3
        else:
            if not pairs:
                break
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
        point, moved = trial, moved + float(np.linalg.norm(direction))
    return point, False
