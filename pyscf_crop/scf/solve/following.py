"""A run that ends on the solution that DIIS would reach, whether that is a minimum or not.

DIIS is run in the model, up to where its state is clear. From there, each step goes to the nearest zero of
the gradient. Without a model, the steps are those of mixing.
"""

from dataclasses import replace

from ...mixing.problem import Problem
from ...mixing.system import Point
from ...model.self_consistent import end_of_diis
from ...model.surface import Surface
from ..pyscf_loop.occupations import Occupations
from .algorithm import Proposal
from .context import Context
from .guarded_mixing import GuardedMixing
from .steps.stationary import nearest_solution
from .steps.step import Step
from .workspace import Workspace


class Following:
    """The algorithm of such a run. `Algorithm` describes its methods."""

    def __init__(self, workspace: Workspace, problem: Problem) -> None:
        self._workspace, self._problem, self._mixing = workspace, problem, GuardedMixing(workspace, problem)
        self._diis_fails = False

    def advance(self, context: Context) -> Proposal | None:
        """None if DIIS would not converge."""
        workspace, trial, present = self._workspace, context.trial, context.present
        if trial is not None and workspace.progress.has_stalled(trial.norm):
            return None
        if context.options.precondition:
            workspace.keeper.prepare(context, self._problem)
        fill = Occupations(
            context.call.mf, workspace.system, self._problem, present.dm, context.loop.level_shift
        )

        def solve(surface: Surface) -> Step | None:
            point = present
            if surface.model and context.number == 0:
                # DIIS does not mix the guess, but takes a plain step from it.
                start = surface(*fill.with_shift(present)) if context.loop.cycle == 0 else present
                point, has_converged = end_of_diis(surface, fill.with_shift, start)
                self._diis_fails = not has_converged
            return None if self._diis_fails else self._step(surface, point, fill)

        step = workspace.keeper.on_surface(solve, present, list(workspace.history))
        if self._diis_fails or (step and not step.aufbau):
            return None
        mixed, cycle = self._mixing.mix(context, trial)
        return Proposal(step.point.effective if step else self._mixing.matrix(context, mixed), cycle, step)

    def last_step(self, fill: Occupations, last: Point) -> Step | None:
        workspace = self._workspace
        return workspace.keeper.on_surface(lambda s: self._step(s, last, fill), last, list(workspace.history))

    def _step(self, surface: Surface, start: Point, fill: Occupations) -> Step | None:
        point = (
            nearest_solution(surface, start, self._problem, scale=surface.centre.norm)
            if surface.model
            else None
        )
        if point is None:
            return None
        return replace(Step.to(surface, fill, point, 0.0, True), predicted=surface.energy(point))
