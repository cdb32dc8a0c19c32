"""The preconditioned trial step, and how far to trust it.

From the mixed pair (F', D'), solve F = F' + G(D(F) - D') and hand PySCF that F. The correction vanishes
as the run converges, so the model changes the path but not what counts as a solution.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..mixing.system import Point, System
from .filling import fills_lowest_levels
from .model_scf import ModelSCF
from .response import NotApplicable, ResponseModel

WEAKEST = 0.1  # a model reined in below this strength is dropped
UNSOLVED = 3  # model problems in a row without a solution, before that counts against the model


class Preconditioner:
    """The model, and the trust that it has earned.

    Attributes
    ----------
    strength : float
        The factor on G. It halves when the model fails and doubles, up to 1, when it predicts well.
    """

    def __init__(self, mf: Any, system: System) -> None:
        self.model = ResponseModel(mf, system)
        self.strength = 1.0
        self._system = system
        self._forecast: tuple[np.ndarray, np.ndarray] | None = None
        self._unsolved = 0
        self._growth = 1.0  # of the residual in a plain step
        self._error = 0.0  # of the last prediction, relative to the residual it started from
        self._start_norm: float | None = None
        self._state_in_doubt = False

    @property
    def residual_after_plain_step(self) -> float:
        """What to expect if the last solution were followed by an unmixed step."""
        return self._growth * max(self._error, self.model.accuracy) * (self._start_norm or 0)

    def review(self, real: Point, stagnant: bool) -> None:
        """Compare the `real` Fock matrix with the last prediction, and with predicting no change.

        Raises `NotApplicable` when the model is to be dropped.
        """
        if np.iscomplexobj(real.fock) or np.iscomplexobj(real.dm):
            raise NotApplicable("the orbitals are complex")
        forecast, self._forecast = self._forecast, None
        if forecast is None:
            return
        without, with_model = (
            np.linalg.norm(self._system.commutator(real.fock - f, real.dm)) for f in forecast
        )
        self._error = min(1.0, float(with_model) / (self._start_norm or 1))
        if with_model > without or stagnant or self._unsolved >= UNSOLVED:
            self.strength /= 2
        elif with_model < without / 2:
            self.strength = min(1.0, 2 * self.strength)
        if self.strength < WEAKEST:
            raise NotApplicable("its predictions keep failing")

    def solve(self, mf: Any, start: Point, present: Point, pure: bool) -> tuple[Point, int]:
        """The model's solution near the mixed point `start`, and the steps it took.

        If the first solution changes which orbitals are occupied, the guess has not chosen the state.
        The second, which starts from a real Fock matrix nearby, then tries the neighbouring states too.
        """
        response = self.model.about(start.dm)
        # The loop adds the user's level shift to our result, so the model must see it and then give it up.
        shift = np.reshape(mf.level_shift, (-1, 1, 1, 1)) * self._system.level_shift(present.dm)
        shifted = _plus(start, shift)
        problem = ModelSCF(
            mf,
            self._system,
            lambda dm: shifted.fock + self.strength * response(dm),
            present,
            self.model.accuracy,
            self._growth,
        )
        solution = problem.solve(shifted, pure)
        if self._state_in_doubt and solution.solved:
            lower = problem.lower_state(solution)
            solution, self._state_in_doubt = lower or solution, lower is not None
        if self._start_norm is None:
            self._state_in_doubt = solution.reshuffled and fills_lowest_levels(mf, self._system)

        self._start_norm, self._growth = float(np.linalg.norm(start.residual)), problem.growth
        self._unsolved = 0 if solution.solved else self._unsolved + 1
        point = _plus(solution.point, -shift)
        self._forecast = start.fock, point.fock
        return point, problem.steps


def _plus(point: Point, matrix: np.ndarray) -> Point:
    return replace(point, fock=point.fock + matrix, effective=point.effective + matrix)
