"""What a run takes for its first trial point."""

from ...mixing.problem import Problem
from ...mixing.system import Point
from ..pyscf_loop.call import Call
from ..pyscf_loop.loop_state import LoopState
from ..pyscf_loop.occupations import keeps_state
from .workspace import Workspace

RESUME_JUMP = 100  # a residual this many times the restored one is from a fresh start, not the next cycle


def first_trial(
    workspace: Workspace, problem: Problem, call: Call, loop: LoopState, present: Point, use_model: bool
) -> Point | None:
    """The `present` point, or None if that is an initial guess. A restored run takes its last entry."""
    is_guess = _is_guess(workspace, problem, call, loop, present, use_model)
    norms = workspace.history.subspace.norms
    if norms and (is_guess or present.norm > RESUME_JUMP * norms[-1]):
        return workspace.history.pop()
    return None if is_guess else present


def _is_guess(
    workspace: Workspace, problem: Problem, call: Call, loop: LoopState, point: Point, use_model: bool
) -> bool:
    """Whether neither the commutator nor the energy of the `point` compares with later ones."""
    if problem.fractional and call.f_prev is None:
        return True
    is_first = call.f_prev is None if loop.cycle is None else loop.cycle == 0
    if not is_first:
        return False
    if loop.request.cheap_guess:
        return True
    if call.mf is None or not (workspace.guarded or use_model):  # the paper's algorithm takes any start
        return False
    if problem.undecided or not (problem.known_occupations and workspace.system.is_idempotent(point.dm)):
        return True
    # An idempotent guess for another charge, spin or symmetry may lie below the solution.
    return not keeps_state(call.mf, workspace.system, problem, point, loop.level_shift)
