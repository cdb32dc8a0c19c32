"""A run with no energy to steer by. Each step is the model's if it finds one, and otherwise CROP's."""

from functools import partial

from ..mixing.problem import Problem
from ..mixing.record import Event
from ..mixing.system import Point
from ..model.surface import Surface
from .cycle import Context, Proposal, Shared
from .filling import Occupations
from .guarded_mixing import Mixing
from .steps.stationary import FARTHEST, shared_occupations_step, stationary_step
from .steps.step import Step


class FixedPoint:
    """The algorithm of such a run. `Algorithm` describes its methods."""

    def __init__(self, shared: Shared, problem: Problem) -> None:
        self._shared, self._problem, self._mixing = shared, problem, Mixing(shared, problem)

    def advance(self, context: Context) -> Proposal:
        shared, problem, trial, present = self._shared, self._problem, context.trial, context.present
        event, step = None, None
        if trial is not None and shared.guarded and not problem.as_diis and shared.has_stalled(trial.norm):
            event = Event.STAGNATION
        if context.options.precondition:
            shared.modelling.prepare(context, problem)
        has_model = context.options.precondition and shared.modelling.model and not problem.undecided
        is_whole = has_model and problem.holds_state and shared.system.is_idempotent(present.dm)
        if has_model:
            fill = Occupations(context.call.mf, shared.system, problem, present.dm, context.loop.level_shift)
        if is_whole:
            step = self._step_from(present, fill)
        mixed, cycle = self._mixing.mix(context, trial)
        # A guess does not show the occupations of a user's rule.
        if has_model and not is_whole and (trial is not None or problem.known_occupations):
            step = shared.modelling.on_surface(
                partial(shared_occupations_step, present=present, fill=fill), mixed
            )
        return Proposal(
            step.point.effective if step else self._mixing.matrix(context, mixed), cycle, step, event
        )

    def last_step(self, fill: Occupations, last: Point) -> Step | None:
        if not (self._problem.holds_state and self._shared.system.is_idempotent(last.dm)):
            return None
        return self._step_from(last, fill, refill=False)

    def retreat(self) -> Step | None:
        return None

    def _step_from(self, point: Point, fill: Occupations, refill: bool = True) -> Step | None:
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
            return stationary_step(surface, start, fill)

        return self._shared.modelling.on_surface(solve, point, list(self._shared.history))
