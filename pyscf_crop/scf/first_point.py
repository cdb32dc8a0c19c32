"""What a run takes for its first trial point."""

from ..mixing.problem import Problem
from ..mixing.system import Point
from .context import Call, Loop
from .cycle import Shared
from .filling import keeps_state

RESUME_JUMP = 100  # a residual this many times the restored one is from a fresh start, not the next cycle


def first_trial(
    shared: Shared, problem: Problem, call: Call, loop: Loop, present: Point, use_model: bool
) -> Point | None:
    """The `present` point, or None if that is an initial guess. A restored run takes its last entry."""
    is_guess = _is_guess(shared, problem, call, loop, present, use_model)
    norms = shared.history.subspace.norms
    if norms and (is_guess or present.norm > RESUME_JUMP * norms[-1]):
        return shared.history.pop()
    return None if is_guess else present


def _is_guess(
    shared: Shared, problem: Problem, call: Call, loop: Loop, point: Point, use_model: bool
) -> bool:
    """Whether neither the commutator nor the energy of the `point` compares with later ones."""
    if problem.fractional and call.f_prev is None:
        return True
    is_first = call.f_prev is None if loop.cycle is None else loop.cycle == 0
    if not is_first:
        return False
    if loop.announced.cheap_guess:
        return True
    if call.mf is None or not (shared.guarded or use_model):  # the paper's algorithm takes any start
        return False
    if problem.undecided or not (problem.known_occupations and shared.system.is_idempotent(point.dm)):
        return True
    # An idempotent guess for another charge, spin or symmetry may lie below the solution.
    return not keeps_state(call.mf, shared.system, problem, point, loop.level_shift)
