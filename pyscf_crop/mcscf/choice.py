"""Which solution of the model a run goes to.

It is the one next to the start. A saddle point is left only for a lower solution with the same active space,
unless the user has asked for a minimum, or that first solution has not kept the start's active space either.
"""

from dataclasses import dataclass
from typing import Any

from .active_space import KEPT, least_overlap
from .one_step import Goal, OneStep
from .saddle_points import way_down
from .surface import CASSurface, Wavefunction
from .two_step import TwoStep

Method = OneStep | TwoStep

CI_PRODUCTS = 8  # as many cost what one solve of the CI does, with its density matrices
INNER_STEPS = 6  # of the orbitals, for each solve of the CI that they spare
OFF_THE_SADDLE = 0.2  # norm of the rotation
LOWER = 1e-6  # Eh; a smaller gain is no other solution
DESCENTS = 8
SADDLE = "In the model it is a saddle point, whose way down leaves that active space; stable=True goes there."
LEFT = "It left a saddle point for a lower solution."


@dataclass(frozen=True)
class Chosen:
    """The solution, the `method` that knows its curvature, and what the closing line is to say of it."""

    point: Wavefunction
    is_solved: bool
    method: Method
    remark: str = ""


def choose(mc: Any, surface: CASSurface, start: Wavefunction, goal: Goal, stable: bool) -> Chosen:
    chosen = _solved(surface, start, goal)
    if surface.solver.followed and not stable:  # an excited state need not be a minimum
        if chosen.is_solved:
            return chosen
        method = TwoStep(surface, minimises=False)
        return Chosen(*method.solve(start, goal), method)

    def keeps_space(point: Wavefunction) -> bool:
        return least_overlap(surface.split(start.mo)[1], surface.split(point.mo)[1], surface.overlap) > KEPT

    is_free = stable or not keeps_space(chosen.point)
    # A check that lets the CI follow the orbitals takes as many solves as the whole run.
    relaxes_ci = surface.solver.is_exact and (is_free or not surface.solver.is_large)
    for _ in range(DESCENTS):
        point = chosen.point
        if not chosen.is_solved or (rotation := way_down(mc.mol, surface, point, relaxes_ci)) is None:
            break
        pushed = surface.at(surface.rotated(point.mo, OFF_THE_SADDLE * rotation), point, LOWER / 100)
        lower = _solved(surface, pushed, goal)
        if not lower.is_solved or lower.point.energy > point.energy - LOWER:
            break
        if not (is_free or keeps_space(lower.point)):
            return Chosen(point, True, chosen.method, SADDLE)
        chosen = Chosen(lower.point, True, lower.method, LEFT)
    return chosen


def _solved(surface: CASSurface, start: Wavefunction, goal: Goal) -> Chosen:
    if not _has_cheap_ci(surface):
        two_step = TwoStep(surface)
        start, is_solved = two_step.solve(start, goal)
        if is_solved or not surface.solver.is_exact:
            return Chosen(start, is_solved, two_step)
    one_step = OneStep(surface)
    return Chosen(*one_step.solve(start, goal), one_step)


def _has_cheap_ci(surface: CASSurface) -> bool:
    """Whether a solve costs less than the steps of the orbitals that would spare it, by counted work."""
    step = len(surface.overlap) ** 2 * surface.integrals.naux * surface.nocc
    return not surface.solver.is_large and CI_PRODUCTS * surface.solver.work < INNER_STEPS * step
