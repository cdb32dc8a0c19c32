"""Direct minimisation of the model's free energy, for when mixing does not solve a smeared problem.

The variable is the matrix F_in that is diagonalised and filled. With R = F_out - F_in and the response
chi = dD / dF_in, the gradient is chi R. L-BFGS takes -1 / chi as its first inverse Hessian, so that its
first step goes along R, as in Freysoldt, Boeck and Neugebauer (2009).
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..linalg.lbfgs import lbfgs_step
from ..mixing.rotations import LEAST_GAP
from ..mixing.system import Point, System
from .paths import Path

PAIRS = 20  # as many as the history of the mixing that it follows
STEPS = 100
PROBE = 1e-6  # Eh; the change of F_in in the finite difference for chi R, far below any smearing width
LONGEST = 0.1  # Eh; a longer step could carry a level right across the Fermi level
HALVINGS = 8
ONWARD = 3
SUFFICIENT = 1e-4  # Armijo's share of the fall that the slope promises


@dataclass(frozen=True)
class FreeEnergyPoint:
    source: np.ndarray
    point: Point
    residual: np.ndarray
    gradient: np.ndarray


def free_energy_path(
    system: System,
    fill: Callable[[np.ndarray], np.ndarray],
    evaluate: Callable[[np.ndarray], Point],
    source: np.ndarray,
) -> Path:
    """Points of ever lower free energy, from F_in = `source`.

    `fill` gives the density for an F_in, and `evaluate` that with its Fock matrix and energy offset.
    """

    def size(matrix: np.ndarray) -> float:
        return float(np.linalg.norm(system.fock_error(matrix)))

    def state(source: np.ndarray, point: Point) -> FreeEnergyPoint:
        residual = system.from_orthonormal(system.fock_error(point.fock - source))
        probe = PROBE / max(size(residual), PROBE)
        return FreeEnergyPoint(source, point, residual, (fill(source + probe * residual) - point.dm) / probe)

    now, scale = state(source, evaluate(source)), 0.5
    pairs: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=PAIRS)
    onward = None  # the last step again, but longer, where the surface bends downward
    for _ in range(STEPS):
        step = _direction(system, now, pairs, scale) if onward is None else onward
        if system.trace(step, now.gradient) >= 0:
            pairs.clear()
            step = scale * now.residual
        step *= min(1.0, LONGEST / (size(step) or 1))
        for _ in range(HALVINGS):
            point = evaluate(now.source + step)
            if system.energy_step(now.point, point) <= SUFFICIENT * system.trace(step, now.gradient):
                break
            step /= 2
        else:
            return
        yield point, size(step) / LEAST_GAP
        before, now = now, state(now.source + step, point)
        change, preconditioned = now.gradient - before.gradient, before.residual - now.residual
        curvature, stiffness = system.trace(step, change), system.trace(preconditioned, change)
        if curvature > 0 and stiffness > 0:
            pairs.append((step, change, preconditioned))
            scale = curvature / stiffness
        onward = ONWARD * step if curvature <= 0 else None


def _direction(system: System, now: FreeEnergyPoint, pairs: deque, scale: float) -> np.ndarray:
    """The step of L-BFGS. Beside each change of the gradient, the `pairs` have that times -1 / chi."""

    def first_inverse(_: np.ndarray, shares: list[float]) -> np.ndarray:
        result = -now.residual
        for (_, _, preconditioned), share in zip(reversed(pairs), shares, strict=True):
            result = result - share * preconditioned
        return scale * result

    return lbfgs_step(now.gradient, pairs, system.trace, first_inverse)
