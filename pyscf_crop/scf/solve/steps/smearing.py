"""Fractional occupations from PySCF's smearing: the nearest minimum of E - TS, or of E - TS - mu N.

The variable is the matrix F_in that is diagonalised and filled, and the residual is F_out - F_in. The step
solves F_in = F(D(F_in)) on the model's surface by mixing or, failing that, by minimising the free energy
(Freysoldt, Boeck and Neugebauer 2009). If that leads beyond the radius, F_in is drawn back toward the
centre's.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....mixing.fractional import with_source
from ....mixing.problem import Problem
from ....mixing.system import Point
from ....mixing.trust import TrustRegion
from ....model.free_energy import free_energy_path
from ....model.paths import Path, follow
from ....model.self_consistent import smeared_path
from ....model.surface import Surface
from ...pyscf_loop.occupations import Occupations
from .step import Step

HALVINGS = 30  # a billionth of a step is lost in rounding


def smearing_step(surface: Surface, region: TrustRegion, fill: Occupations) -> Step:
    """From the centre of the `region`, which is a point of the `surface`."""
    system, problem, source = surface.system, fill.problem, region.levels[: len(region.centre.effective)]

    def filled(matrix: np.ndarray) -> tuple[np.ndarray, float]:
        return fill(replace(region.centre, effective=matrix))

    def at(matrix: np.ndarray) -> Point:
        return replace(with_source(system, surface(*filled(matrix)), matrix), effective=matrix)

    start = at(source)
    point, solved = _by_mixing(surface, at, start, problem)
    if not solved:
        path = free_energy_path(system, lambda matrix: filled(matrix)[0], at, point.effective)
        point, solved = follow(path, point, problem, surface.accuracy, start.norm)

    if region.size(point.dm, point.energy_offset) > region.radius:
        # The way to the solution may begin uphill. The way along the residual never does.
        ends, inside = (point.effective, start.fock), []
        for change in (end - source for end in ends):
            shares = 0.5 ** np.arange(HALVINGS)
            share = next((t for t in shares if region.size(*filled(source + t * change)) <= region.radius), 0)
            inside.append(at(source + share * change))
        point, solved = min(inside, key=lambda point: system.energy_step(start, point)), False
    return Step(point, min(surface.energy(point), 0.0), solved)


def _by_mixing(
    surface: Surface, at: Callable[[np.ndarray], Point], start: Point, problem: Problem
) -> tuple[Point, bool]:
    """The solution, or the lowest point on the way if mixing finds none that is as low."""
    system, lowest = surface.system, start

    def watched() -> Path:
        nonlocal lowest
        for point, angle in smeared_path(surface, at, start):
            if system.energy_step(lowest, point) < 0:
                lowest = point
            yield point, angle

    point, solved = follow(watched(), start, problem, surface.accuracy)
    if solved and system.energy_step(lowest, point) < max(point.norm, problem.tolerance) ** 2:
        return point, True
    return lowest, False
