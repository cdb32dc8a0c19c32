"""A run that minimises an energy. It joins two levels, which know nothing of each other.

The *local solver* (`steps/`) goes to the minimum next to the centre, within the trust region. A real point
that lies higher is refused: the centre stays, and the radius shrinks. The *search* (`state_choice.py`) may
put a candidate for another state in place of one such step. That build only decides which of the two states
the run goes on in.
"""

from dataclasses import replace
from typing import Any

from ...mixing.problem import Problem
from ...mixing.record import Cycle, Event
from ...mixing.system import Point
from ...mixing.trust import SHORT_STEP, USUAL, TrustRegion, energy_change, usual_radius
from ...model.surface import Surface
from ...model.terms import Terms
from ...support.threads import meanwhile
from ..pyscf_loop.occupations import Occupations
from ..pyscf_loop.shortcuts import settings_of
from .algorithm import Proposal
from .context import Context
from .guarded_mixing import GuardedMixing
from .state_choice import SETTLED, StateChoice
from .steps.damped_start import damped_start
from .steps.minimum import first_step, minimum_step
from .steps.smearing import smearing_step
from .steps.step import Step
from .workspace import Workspace


class Descent:
    """The algorithm of such a run.

    Attributes
    ----------
    region : TrustRegion or None
        None until there is a real point to judge the next by.
    """

    def __init__(self, workspace: Workspace, problem: Problem) -> None:
        self._workspace, self._problem, self._mixing = workspace, problem, GuardedMixing(workspace, problem)
        self._local_step = smearing_step if problem.fractional else minimum_step
        self._choice = StateChoice(workspace, problem)
        self.region: TrustRegion | None = None
        self._step: Step | None = None  # the local solver's last, unless the mixed point was taken
        self._settings: list[Any] = []  # of the SCF object, when the first centre was built
        self._candidates: list[Step] = []  # other states that the model puts lower; the first is being built

    def advance(self, context: Context) -> Proposal:
        workspace, trial = self._workspace, context.trial
        fill = Occupations(
            context.call.mf, workspace.system, self._problem, context.present.dm, context.loop.lasting_shift
        )
        if trial is None:
            workspace.keeper.prepare_if_worthwhile(context, self._problem, fill)
            return self._from_guess(context, fill)
        if self._candidates:
            cycle, event = self._judge_candidate(context, trial, fill)
        else:
            is_first = self.region is None and context.number == 0
            event = self._judge_step(context, trial, fill)
            workspace.keeper.prepare_if_worthwhile(context, self._problem, fill, in_trouble=event is not None)
            mixed, cycle = self._step_and_mix(context, trial, fill, event)
            if is_first and self._step and self.region:
                self._step = self._choice.after_first_step(context, fill, self.region.centre, self._step)
            if trial is not context.present:  # a restored point has no real energy to judge the next by
                self.region = None
            if self._step is None:
                return Proposal(self._mixing.matrix(context, mixed), cycle, None, event)

        assert self._step is not None
        if self.region and not self._candidates and self._choice.is_due(self._step):
            self._candidates = self._choice.other_states(context, fill, self.region.centre, self._step)
        step = self._candidates[0] if self._candidates else self._step
        return Proposal(
            step.point.effective, cycle, step, event, is_candidate=bool(self._candidates) and not step.is_held
        )

    def last_step(self, fill: Occupations, last: Point) -> Step | None:
        """The step from the loop's `last` real point, for the convergence test. It changes nothing.

        There is none if that point would be refused, or if its state is still in doubt.
        """
        system, problem, region = self._workspace.system, self._problem, self.region
        if self._candidates or (
            region and energy_change(system, self._problem, region.centre, last) > problem.noise
        ):
            return None
        step = self._solve(TrustRegion.about(system, problem, last), fill, list(self._workspace.history))
        return None if self._choice.is_due(step) else step

    def _from_guess(self, context: Context, fill: Occupations) -> Proposal:
        """A guess is no point of the energy surface, so the step starts where the loop's plain step ends."""
        guess, problem, cycle = context.present, self._problem, Cycle.plain(context.present.norm)
        if self._workspace.keeper.model is None and not problem.fractional:
            return Proposal(self._mixing.matrix(context, guess), cycle)

        def solve(surface: Surface) -> Step:
            plain = fill.as_observed(surface(*fill.with_shift(guess)), guess.effective)
            self._choice.note_start(plain)
            if problem.fractional:
                return smearing_step(surface, self._first_region(plain, fill), fill)
            may_damp = surface.model and not (problem.own_guess or problem.periodic)
            if may_damp and (start := damped_start(surface, fill, plain)) is not plain:
                step = first_step(surface, self._first_region(start, fill), fill, plain)
                # Among close states, the long way from the plain step more often ends in the lowest.
                if not self._choice.is_among_close_states(context.call.mf.mol, surface, step):
                    return step
            return first_step(surface, self._first_region(plain, fill), fill, plain)

        step = self._workspace.keeper.on_surface(solve, guess, shift=fill.shift_in_problem)
        step = self._choice.after_first_step(context, fill, guess, step)
        return Proposal(step.point.effective, cycle, step)

    def _judge_step(self, context: Context, trial: Point, fill: Occupations) -> Event | None:
        """Move the trust region, and say what went wrong, if anything."""
        workspace, problem, region = self._workspace, self._problem, self.region
        self._choice.note_start(trial)
        self._settings = self._settings or settings_of(context.call.mf)
        if region is None or self._build_has_changed(context.call.mf, region.centre, trial):
            self._settings = settings_of(context.call.mf)
            self.region = self._first_region(trial, fill)
            workspace.has_stalled(trial.norm)
            if region is None:
                return None
            workspace.history.clear()
            return Event.BUILD_CHANGED
        self.region = region.judged(problem, trial, self._step.predicted if self._step else 0.0)
        if workspace.has_stalled(
            trial.norm, max(-energy_change(workspace.system, self._problem, region.centre, trial), 0.0)
        ):
            self.region = replace(self.region, radius=usual_radius(problem))
            return Event.STAGNATION
        return None if self.region.centre is trial else Event.ENERGY_ROSE

    def _step_and_mix(
        self, context: Context, trial: Point, fill: Occupations, event: Event | None
    ) -> tuple[Point, Cycle]:
        """Find the next step, and mix the `trial` into the history.

        Where there is no model to follow, and the radius has not had to shrink, the mixed point itself is the
        step.
        """
        region, keeper = self.region, self._workspace.keeper
        assert region is not None
        if event is Event.STAGNATION:  # go on from the best point, with a clean history
            trial = region.centre
        is_refused = trial is not region.centre
        mixing_will_do = not (is_refused or self._problem.fractional or region.radius < USUAL)
        others = [*self._workspace.history, *[trial] * is_refused]

        def solve(surface: Surface) -> Step | None:
            return (
                None if mixing_will_do and surface.model is None else self._local_step(surface, region, fill)
            )

        self._step = None
        if keeper.model or not mixing_will_do:
            self._step = keeper.on_surface(solve, region.centre, others, fill.shift_in_problem)
        mixed, cycle = self._mixing.mix(context, trial, keep_raw=is_refused)
        if self._step is None and region.size(*fill.with_shift(mixed)) > region.radius:
            self._step = self._solve(region, fill, list(self._workspace.history))
        return mixed, cycle

    def _judge_candidate(
        self, context: Context, trial: Point, fill: Occupations
    ) -> tuple[Cycle, Event | None]:
        """Go on in the state of the `trial` if it will end lower than the centre's, and else as if it had
        never been built. Both real energies are near their minima, and the model adds the little that is
        left."""
        assert self.region is not None and self._step is not None
        region = self._first_region(trial, fill)
        step = self._solve(region, fill, [])
        rise = energy_change(self._workspace.system, self._problem, self.region.centre, trial)
        if rise + max(step.predicted, -SETTLED) >= self._step.predicted:
            self._candidates.pop(0)
            return Cycle.plain(trial.norm), Event.STATE_REFUSED
        self.region, self._step, self._candidates = region, step, []
        self._workspace.history.clear()
        self._workspace.progress.start_again()
        return self._mixing.mix(context, trial)[1], Event.STATE_TAKEN

    def _solve(self, region: TrustRegion, fill: Occupations, others: list[Point]) -> Step:
        def solve(surface: Surface) -> Step:
            return self._local_step(surface, region, fill)

        return self._workspace.keeper.on_surface(solve, region.centre, others, fill.shift_in_problem)

    def _first_region(self, centre: Point, fill: Occupations) -> TrustRegion:
        system = self._workspace.system
        region = meanwhile(lambda: TrustRegion.about(system, self._problem, centre), system.shape[-1])
        plain = fill.with_shift(centre)
        return region().reaching(*plain)

    def _build_has_changed(self, mf: Any, centre: Point, trial: Point) -> bool:
        """Whether the energy no longer fits the earlier Fock matrices, and the calculation may have changed.

        Only over a short step is the trapezoid rule sure to hold, and a refused step is followed by one. A
        meta-GGA can break it even there, since its potential has a kink where one orbital makes the density.
        """
        if Terms.of(mf).steady and settings_of(mf) == self._settings:
            return False
        system = self._workspace.system
        if not self._problem.has_energy or system.squared_length(trial.dm - centre.dm) >= SHORT_STEP**2:
            return False
        return not system.is_one_function(centre, trial, self._problem.noise)
