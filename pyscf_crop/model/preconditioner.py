"""The preconditioned trial step, and how far to trust it.

From the mixed pair (F', D'), solve F = F' + G(D(F) - D') and hand PySCF that F. The correction vanishes
as the run converges, so the model changes the path but not what counts as a solution.
"""

import numpy as np

from ..mixing.problem import Problem
from ..mixing.safeguard import FALL, RISE
from ..mixing.system import Point, System
from .interface import NotApplicable
from .model_scf import Experience, Fill, ModelSCF, Solution
from .response import ResponseModel

WEAKEST = 0.1  # a model scaled below this strength is dropped
POOR = 0.1  # a residual after the first model step that shows a guess too poor to have chosen a state
FIRST_PENALTY, LARGEST_PENALTY = 0.02, 0.3  # Eh; from a small HOMO-LUMO gap to a usual one
SLOW = 0.2  # a step that leaves this share of the residual may have been held back by the penalty
PREDICTED = 0.3  # error of a prediction, relative to its residual, that leaves the estimate of a gain valid
NOISE = 0.03  # times the gradient tolerance: an error this small counts for nothing
UNSOLVED = 3  # model problems in a row without a solution, before that counts against the model


class Preconditioner:
    """The model, and the trust that it has earned.

    Attributes
    ----------
    strength : float
        The factor on G. It halves when the model fails and doubles, up to 1, when it predicts well.
    penalty : float
        The p of a term p |D - D'|^2 / 2 in the model's energy, which confines the step to a trust region.
        It rises when a step has led uphill.
    last : Point or None
        The real point that was reviewed last, unless that was a guess.
    """

    def __init__(self, model: ResponseModel, system: System, problem: Problem) -> None:
        self.model, self._system, self._problem = model, system, problem
        self.strength, self.penalty = 1.0, 0.0
        self._least_penalty, self._last_norm = 0.0, np.nan
        self.last: Point | None = None
        self._forecast: tuple[np.ndarray, np.ndarray] | None = None
        self._solves = self._unsolved = self._stagnations = 0
        self._experience = Experience()
        self._error = 0.0  # of the last prediction, relative to the residual it started from
        self._start_norm: float | None = None
        self._state_in_doubt = False

    @property
    def residual_after_plain_step(self) -> float:
        """What to expect if the last solution were followed by an unmixed step."""
        return self._experience.growth * max(self._error, self.model.accuracy) * (self._start_norm or 0)

    @property
    def is_trusted(self) -> bool:
        """Whether the model has never needed reining in, or has since recovered."""
        return self.strength == 1 and not (self.penalty or self._unsolved or self._state_in_doubt)

    def has_predicted(self, real: Point) -> bool:
        """Whether the last solution removed most of the residual that it started from, as `real` shows."""
        if self._forecast is None or not self.is_trusted:
            return False
        error = self._size(real.fock - self._forecast[1], real.dm)
        return error <= max(PREDICTED * (self._start_norm or 0), NOISE * self._problem.tolerance)

    def review(self, real: Point, norm: float, stagnant: bool) -> None:
        """Compare the `real` Fock matrix with the last prediction, and with predicting no change.

        `norm` is that of its residual, or NaN for a guess.
        Raises `NotApplicable` when the model is to be dropped.
        """
        forecast, self._forecast = self._forecast, None
        last, last_norm = self.last, self._last_norm
        self.last, self._last_norm = (None if np.isnan(norm) else real.copy()), norm
        if forecast is None:
            return
        if last is not None:
            self._adapt_penalty(self._system.energy_step(last, real), norm / (last_norm or 1))
        without, with_model = (self._size(real.fock - fock, real.dm) for fock in forecast)
        self._error = min(1.0, with_model / (self._start_norm or 1))
        if with_model > without or stagnant or self._unsolved >= UNSOLVED:
            self.strength /= 2
        elif with_model < without / 2:
            self.strength = min(1.0, 2 * self.strength)
        self._stagnations += stagnant
        if self.strength < WEAKEST or self._stagnations > 1:
            raise NotApplicable("its predictions keep failing")

    def forget_forecast(self) -> None:
        self._forecast = None

    def solve(self, start: Point, fill: Fill, idempotent: bool) -> tuple[Solution, int]:
        """The model's solution near the mixed point `start`, and the steps it took. Its matrix includes
        the level shift.

        If the first solution changes which orbitals are occupied, the guess has not chosen the state.
        The second, which starts from a real Fock matrix nearby, then tries the neighbouring states too.
        """
        problem, scf = self._problem, self.problem_about(start, fill, self._problem)
        solution = scf.solve(start, idempotent)
        if (
            self._solves == 1
            and problem.aufbau
            and not problem.own_guess
            and np.linalg.norm(start.residual) > POOR
        ):
            self._state_in_doubt = True
        if self._state_in_doubt and solution.solved and self.strength == 1:
            lower = scf.lower_state(solution)
            solution, self._state_in_doubt = lower or solution, lower is not None
        elif self._start_norm is None or not solution.solved:
            self._state_in_doubt = solution.reshuffled and problem.aufbau
        self._solves += 1

        self._start_norm = float(np.linalg.norm(start.residual))
        self._unsolved = 0 if solution.solved else self._unsolved + 1
        self._forecast = start.fock, solution.point.fock
        return solution, scf.steps

    def problem_about(self, start: Point, fill: Fill, problem: Problem) -> ModelSCF:
        system, response = self._system, self.model.about(start.dm)

        def fock(dm: np.ndarray) -> np.ndarray:
            result = start.fock + self.strength * response(dm)
            if stiffness := self.model.stiffness + self.penalty:
                result += (
                    stiffness / system.capacity(dm) * (system.overlap @ (dm - start.dm) @ system.overlap)
                )
            if problem.fractional and np.any(problem.level_shift):
                result += problem.shift(system, dm) - problem.shift(system, start.dm)
            return result

        return ModelSCF(system, problem, fock, fill, self.model.accuracy, self._experience)

    def _adapt_penalty(self, rise: float, growth: float) -> None:
        """After a step that raised the energy by `rise`, and the residual by the factor `growth`."""
        uphill = (
            growth > 2 if self._problem.objective is None else rise > RISE or (rise > FALL and growth > 2)
        )
        if uphill:
            self._least_penalty = min(max(self._least_penalty, 2 * self.penalty), LARGEST_PENALTY)
            self.penalty = min(max(4 * self.penalty, FIRST_PENALTY), LARGEST_PENALTY)
        elif growth > SLOW:
            self.penalty = max(self.penalty / 2, self._least_penalty)

    def _size(self, error: np.ndarray, dm: np.ndarray) -> float:
        """The norm of the residual that an `error` in the Fock matrix makes."""
        system = self._system
        return float(
            np.linalg.norm(
                system.fock_error(error) if self._problem.fractional else system.commutator(error, dm)
            )
        )
