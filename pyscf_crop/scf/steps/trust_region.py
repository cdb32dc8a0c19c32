"""Whole occupations, filled by PySCF's own rule: a minimum of the energy. This is the usual case.

About the centre (F0, D0), a step goes to the minimum of the energy whose derivative is

    F(D) = F0 + G(D) - G(D0) + C(D - D0) + p S (D - D0) S.

G is the response model, C the correction that makes F exact on CROP's history, and p the trust region's
penalty. Without a model, this is the augmented Roothaan-Hall method (Høst et al. 2008), and it serves only
after the energy has risen: until then the step is CROP's own.
"""

from dataclasses import replace

from pyscf import scf

from ...mixing.problem import Problem
from ...mixing.rotations import Orbitals
from ...mixing.system import SAME_STATE, Point
from ...mixing.trust import TrustRegion
from ...model import allowance
from ...model.interface import Method
from ..filling import Occupations
from .descent import DescentSteps
from .interface import Context, Proposal, Shared, Step
from .state_search import StateSearch

POOR_GUESS = 0.1  # a residual after the first step that shows a guess too poor to have chosen a state
OTHER_FILLING = 0.7  # the `distance` at which an orbital is more like another than like itself
NO_PENALTY = 0.01  # Eh; a level shift that is small beside any gap


class TrustRegionSteps(DescentSteps):
    def __init__(self, shared: Shared, problem: Problem) -> None:
        super().__init__(shared, problem)
        self._model_is_put_off = False  # until a step fails, since a real build is quicker
        self._try_other_occupations = False  # the last step changed them, or violates the aufbau rule

    def propose(self, context: Context, troubled: bool) -> Proposal:
        self._prepare_model(context, troubled)
        if not self._mixing_will_do(context.trial):
            return self.record_step(context, self._minimise(context))
        mixed, cycle = self.mix(context, context.trial)
        if self._climbs_too_far(context, mixed):
            step = self._minimise(context)
            return Proposal(step.point.effective, cycle, step)
        return Proposal(self.mixed_matrix(context, mixed), cycle)

    def last_step(self, fill: Occupations, last: Point) -> Step:
        search = StateSearch(self.modelling, fill, 0.0, self.trust, swaps=self._try_other_occupations)
        return self.modelling.on_surface(search.lowest, last, 0.0, list(self.history))

    def _minimise(self, context: Context) -> Step:
        fill = Occupations(context.call.mf, self.system, self.problem, context.present.dm)
        if context.trial is None:
            return self._from_guess(context, fill)
        return self._from_centre(context, context.trial, fill)

    def _from_guess(self, context: Context, fill: Occupations) -> Step:
        problem, guess = self.problem, context.present
        search = StateSearch(self.modelling, fill, context.loop.lasting_shift, TrustRegion(), from_guess=True)
        step = self.modelling.on_surface(search.lowest, guess)
        refilled = self.system.distance(fill(guess)[0], step.point.dm) > OTHER_FILLING
        violates_aufbau = not (step.aufbau or problem.own_guess)
        self._try_other_occupations = (refilled or violates_aufbau) and problem.free_occupations
        return step

    def _from_centre(self, context: Context, trial: Point, fill: Occupations) -> Step:
        problem, trust = self.problem, self.trust
        assert trust.centre is not None
        poor_guess = context.number == 1 and not problem.own_guess and trial.norm > POOR_GUESS
        swaps = self._try_other_occupations or (poor_guess and problem.free_occupations)
        search = StateSearch(self.modelling, fill, context.loop.lasting_shift, trust, swaps=swaps)
        step = self.modelling.on_surface(search.lowest, trust.centre, trust.penalty, self.other_points(trial))

        new_state = (
            problem.free_occupations and self.system.distance(step.point.dm, trust.centre.dm) > SAME_STATE
        )
        if swaps:
            self._try_other_occupations = new_state or not step.solved
        else:
            self._try_other_occupations = new_state and not problem.own_guess
        return step

    def _prepare_model(self, context: Context, troubled: bool) -> None:
        if not context.options.precondition:
            return
        if context.number == 0 and self._builds_are_quick(context):
            self._model_is_put_off = True
            context.log.info("CROP builds no model unless a step fails, since a real build is quicker")
        if troubled:
            self._model_is_put_off = False
        if not self._model_is_put_off:
            self.modelling.prepare(context.call, self.problem, context.present)

    def _builds_are_quick(self, context: Context) -> bool:
        """Whether a real build costs less than a step in the model, and the state is not in doubt."""
        mf, system, guess = context.call.mf, self.system, context.present
        if context.loop.announced.thorough or hasattr(mf, "cell") or isinstance(mf, scf.hf.KohnShamDFT):
            return False
        if system.capacity(guess.dm) != 2 or allowance.build_cost(mf, system) > allowance.QUICK_BUILD:
            return False
        filled = replace(guess, dm=Occupations(mf, system, self.problem, guess.dm)(guess)[0])
        return Orbitals(system, filled).homo_lumo_gap > Method.of(mf).wide_gap

    def _mixing_will_do(self, trial: Point | None) -> bool:
        """Without a model, the mixed point is the step, for as long as the energy falls."""
        if self.modelling.model is not None:
            return False
        return trial is None or (trial is self.trust.centre and self.trust.penalty < NO_PENALTY)

    def _climbs_too_far(self, context: Context, mixed: Point) -> bool:
        system, centre = self.system, self.trust.centre
        if centre is None:
            return False
        fill = Occupations(context.call.mf, system, self.problem, centre.dm)
        dm = fill(mixed.shifted(system.loop_shift(context.loop.level_shift, mixed.dm)))[0]
        return system.trace(centre.fock, dm - centre.dm) > self.trust.climb
