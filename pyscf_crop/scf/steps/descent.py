"""What the two algorithms that minimise an energy share: judging each real point by the trust region.

The *centre* is the real point with the lowest energy so far. `mixing/trust.py` has the rule. A point that
lies higher is refused: the centre stays, the penalty on the next step grows, and the history keeps the point
raw.
"""

from dataclasses import replace

from ...mixing.problem import Problem
from ...mixing.system import Point
from ...mixing.trust import SHORT_STEP, TrustRegion, energy_change
from ..filling import Occupations
from .crop import STAGNATION, CropSteps
from .interface import Context, Proposal, Shared, Step

ENERGY_ROSE, MODEL_DROPPED, BUILD_CHANGED = "energy rose", "model dropped", "Fock build changed"


class DescentSteps(CropSteps):
    """A subclass supplies `propose` and `last_step`."""

    def __init__(self, shared: Shared, problem: Problem) -> None:
        super().__init__(shared, problem)
        self.trust = TrustRegion()
        self._last_step: Step | None = None

    def advance(self, context: Context) -> Proposal:
        trial, remark = context.trial, ""
        is_restored = trial is not None and trial is not context.present
        if trial is not None:
            remark = self._judge(trial)
        if remark in (MODEL_DROPPED, STAGNATION):  # go on from the best point, with a clean history
            self.history.clear()
            self.trust = replace(self.trust, penalty=0.0)
            trial = self.trust.centre
        proposal = self.propose(replace(context, trial=trial), troubled=bool(remark))
        if is_restored:  # a mixed point has no real energy to judge the next by
            self.trust = TrustRegion()
        self._last_step = proposal.step
        return replace(proposal, remark=remark)

    def propose(self, context: Context, troubled: bool) -> Proposal:
        """The step from the centre. The run is `troubled` if the safeguard has just acted."""
        raise NotImplementedError

    def last_step(self, fill: Occupations, last: Point) -> Step:
        """The model's solution next to the `last` real point, for the early stop."""
        raise NotImplementedError

    def other_points(self, trial: Point) -> list[Point]:
        """The real and mixed points beside the centre, at which the surface is made exact."""
        if trial is self.trust.centre:
            return list(self.history)
        return [*self.history, trial]

    def record_step(self, context: Context, step: Step) -> Proposal:
        """Mix the trial point into the history, which the `step` no longer needs as it was."""
        _, cycle = self.mix(context, context.trial, keep_raw=context.trial is not self.trust.centre)
        return Proposal(step.point.effective, cycle, step)

    def _judge(self, trial: Point) -> str:
        """Move the trust region, and say what went wrong, if anything."""
        system, problem, centre = self.system, self.problem, self.trust.centre
        predicted = self._last_step.predicted if self._last_step else 0.0
        gain, remark = 0.0, ""
        if centre is not None and self._build_has_changed(centre, trial):
            self.history.clear()
            self.trust, remark = TrustRegion(), BUILD_CHANGED
        elif centre is not None:
            actual = energy_change(system, centre, trial)
            gain = max(-actual, 0.0)
            if self._last_step and self.modelling.loses_model(predicted, actual - problem.noise):
                remark = MODEL_DROPPED
        if self.has_stalled(trial, gain):
            remark = STAGNATION
        self.trust = self.trust.judged(system, problem, trial, predicted)
        if not remark and self.trust.centre is not trial:
            remark = ENERGY_ROSE
        return remark

    def _build_has_changed(self, centre: Point, trial: Point) -> bool:
        """Only over a short step is the trapezoid rule sure to hold. A refused step is followed by one."""
        is_short = self.system.squared_length(trial.dm - centre.dm) < SHORT_STEP**2
        if not (is_short and self.problem.has_energy):
            return False
        return not self.system.is_one_function(centre, trial, self.problem.noise)
