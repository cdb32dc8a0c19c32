"""Solving F = F(D(F)) on a `Surface` by mixing: under smearing, and for a state that is no minimum."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..linalg.subspace import Subspace
from ..mixing.fractional import damped, next_length, with_source
from ..mixing.history import History, Layout
from ..mixing.iteration import mix
from ..mixing.system import Point
from .free_energy import minimise_free_energy
from .states import Fill, target_for
from .surface import Shift, Surface

DEPTH, STEPS = 20, 60  # a metal has about one sloshing mode for each layer of atoms


def solve_by_mixing(surface: Surface, fill: Fill, shift: Shift, tolerance: float) -> Point | None:
    """The solution that the loop would reach from the centre with its level `shift`, if mixing finds it."""
    system, point, history = surface.system, surface.centre, _history(surface)
    target = None
    for _ in range(STEPS // 2):
        point, cycle = mix(system, history, surface(*fill(point.shifted(shift(point.dm)))))
        norm = max(cycle.residual_norm, float(np.linalg.norm(surface.centre.residual)))
        target = target or target_for(surface, norm, tolerance)
        if cycle.control_norm <= target:
            return point.shifted(shift(point.dm))
        if surface.allowance.is_spent:
            break
    return None


def smeared_state(surface: Surface, fill: Fill, source: np.ndarray, tolerance: float) -> tuple[Point, bool]:
    """A point with a lower free energy than F_in = `source` gives, and whether it is self-consistent. Its
    ``effective`` is its own F_in."""

    def at(source: np.ndarray) -> Point:
        point = surface(*fill(replace(surface.centre, effective=source)))
        return replace(with_source(surface.system, point, source), effective=source)

    start = at(source)
    target = target_for(surface, float(np.linalg.norm(start.residual)), tolerance)
    point, solved = _by_mixing(surface, at, start, target, tolerance)
    if not solved:
        surface.allowance.reserve()
        source = minimise_free_energy(
            surface.system,
            lambda source: fill(replace(start, effective=source))[0],
            at,
            point.effective,
            target,
            surface.allowance,
        )
        point, solved = _by_mixing(surface, at, at(source), target, tolerance)
    return point, solved


def _by_mixing(
    surface: Surface, at: Callable[[np.ndarray], Point], start: Point, target: float, tolerance: float
) -> tuple[Point, bool]:
    """The solution, or the lowest point on the way if mixing finds none that is as low."""
    system, history, length = surface.system, _history(surface), 0.5
    point = lowest = start
    for _ in range(STEPS):
        if (rise := system.energy_step(lowest, point)) < 0:
            lowest = point
        if (norm := float(np.linalg.norm(point.residual))) <= target:
            return (point, True) if rise < max(target, tolerance) ** 2 else (lowest, False)
        if surface.allowance.is_spent:
            break
        length = next_length(length, norm, history.subspace.norms)
        point = at(
            damped(system, mix(system, history, replace(point, effective=point.fock))[0], length).effective
        )
    return lowest, False


def _history(surface: Surface) -> History:
    return History(
        Subspace(DEPTH, real=True), Layout(surface.centre.dm.shape, surface.system.open_shell, False)
    )
