"""A run with no energy to steer by. Each step is the model's if it finds one, and otherwise CROP's."""

from functools import partial

import numpy as np

from ...mixing.problem import Problem
from ...mixing.record import Event
from ...mixing.system import SAME_STATE, Point
from ...model.surface import Surface
from ..pyscf_loop.occupations import Occupations
from .algorithm import Proposal
from .context import Context
from .guarded_mixing import GuardedMixing
from .steps.stationary import FARTHEST, RELEASED, shared_occupations_step, stationary_step
from .steps.step import Step
from .workspace import Workspace


class FixedPoint:
    """The algorithm of such a run. `Algorithm` describes its methods."""

    def __init__(self, workspace: Workspace, problem: Problem) -> None:
        self._workspace, self._problem, self._mixing = workspace, problem, GuardedMixing(workspace, problem)

    def advance(self, context: Context) -> Proposal:
        workspace, problem, trial, present = self._workspace, self._problem, context.trial, context.present
        event, step = None, None
        if (
            trial is not None
            and workspace.guarded
            and not problem.as_diis
            and workspace.has_stalled(trial.norm)
        ):
            event = Event.STAGNATION
        if context.options.precondition:
            workspace.keeper.prepare(context, problem)
        has_model = context.options.precondition and workspace.keeper.model and not problem.undecided
        is_whole = has_model and problem.holds_state and workspace.system.is_idempotent(present.dm)
        if has_model:
            fill = Occupations(
                context.call.mf, workspace.system, problem, present.dm, context.loop.level_shift
            )
        if is_whole:
            is_after_plain_step = context.number == 0 and context.loop.cycle
            step = self._step_from(present, fill, guess=context.requested if is_after_plain_step else None)
        mixed, cycle = self._mixing.mix(context, trial)
        # A guess does not show the occupations of a user's rule.
        if has_model and not is_whole and (trial is not None or problem.known_occupations):
            step = workspace.keeper.on_surface(
                partial(shared_occupations_step, present=present, fill=fill), mixed
            )
        return Proposal(
            step.point.effective if step else self._mixing.matrix(context, mixed), cycle, step, event
        )

    def last_step(self, fill: Occupations, last: Point) -> Step | None:
        if not (self._problem.holds_state and self._workspace.system.is_idempotent(last.dm)):
            return None
        return self._step_from(last, fill, refill=False)

    def _step_from(
        self, point: Point, fill: Occupations, refill: bool = True, guess: np.ndarray | None = None
    ) -> Step | None:
        """Or from the `guess`, if the loop's plain step from that to the `point` has overshot."""

        def solve(surface: Surface) -> Step | None:
            if surface.model is None:
                return None
            start = point
            if refill and self._problem.known_occupations:
                dm = fill.with_shift(point)[0]
                if (
                    surface.system.distance(dm, point.dm) > FARTHEST
                ):  # the level shift is too small to hold it
                    start = surface(dm)
            if guess is not None and self._has_overshot(guess, point):
                start = surface(guess)
            return stationary_step(surface, start, fill)

        return self._workspace.keeper.on_surface(solve, point, list(self._workspace.history))

    def _has_overshot(self, guess: np.ndarray, point: Point) -> bool:
        """Whether the `point` is far from any solution and from the `guess`, which has the same electrons."""
        system = self._workspace.system
        if point.norm < RELEASED or guess.shape != point.dm.shape or not system.is_idempotent(guess):
            return False
        has_same_electrons = abs(system.occupations(guess - point.dm).sum(axis=-1)).max() < 0.5
        return bool(has_same_electrons and system.distance(guess, point.dm) > SAME_STATE)
