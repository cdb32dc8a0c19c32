"""A run's response model: building it, paying for it, and dropping it."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from pyscf import scf

from ..mixing.problem import Problem
from ..mixing.system import SAME_STATE, Point, System
from ..mixing.trust import GOOD, MAX_CLIMB
from ..model.allowance import STEPS_IN_A_CELL, Allowance, build_cost, step_cost
from ..model.guard import Guard
from ..model.interface import NotApplicable
from ..model.open_shell import OpenShell
from ..model.response import ResponseModel
from ..model.surface import Shift, Surface
from ..states.orientation import Orientation
from .context import Call
from .filling import Occupations

T = TypeVar("T")
MAX_MODEL_FAILURES = 2  # builds that the model has wasted, before it is dropped


class Modelling:
    """The model is built on first use. If it fails in any way, the run goes on without.

    Attributes
    ----------
    model : ResponseModel or None
    failures : int
        The builds that it has wasted.
    shell : OpenShell
        Keeps a partly filled shell from turning on the model's grid.
    """

    def __init__(self, system: System, mf: Any, log: Any, thorough: bool) -> None:
        self.system, self._guard, self._log, self._thorough = system, Guard(mf, log, "runs"), log, thorough
        self.model: ResponseModel | None = None
        self.failures, self._misled, self.resolution = 0, False, 0.0
        self.shell, self.allowance = OpenShell(None), Allowance()
        self.allowance.open(0.0, step_cost(system), thorough)

    @property
    def nbytes(self) -> int:
        return self.model.nbytes if self.model else 0

    def prepare(self, call: Call, problem: Problem, present: Point) -> None:
        """Build the model, or drop it if the `problem` has no use for one."""
        if self._guard.failed:
            return
        with self._guard:
            if problem.as_diis:
                raise NotApplicable(f"it takes the steps of PySCF's DIIS, since {problem.as_diis}")
            if problem.fractional and not problem.minimises:
                raise NotApplicable("fractional occupations need PySCF's own smearing, and the safeguard")
            if self.model is None:
                self._build(call, problem, present)
        if self._guard.failed:
            self.model = None

    def on_surface(
        self,
        solve: Callable[[Surface], T],
        centre: Point,
        penalty: float = 0.0,
        others: Iterable[Point] = (),
        shift: Shift | None = None,
    ) -> T:
        """`solve` on the `Surface` with these terms: with the model or, if that fails, without."""
        self.allowance.reserve()
        if self.model:
            with self._guard:
                surface = Surface(
                    self.system, centre, self.model, self.allowance, penalty, others, shift, self.resolution
                )
                self._misled = surface.misled
                return solve(surface)
            self.model = None
            self.allowance.reserve()
        return solve(
            Surface(self.system, centre, None, self.allowance, penalty, others, shift, self.resolution)
        )

    def loses_model(self, predicted: float, actual: float) -> bool:
        """Hold a step's real change of energy against the model, and say whether that is now dropped.

        It has wasted the build if it promised much and most of that is not there, or if it was a worse
        guide than none and the energy has risen, now or before.
        """
        if self.model is None:
            return False
        false_promise = actual - predicted > max(MAX_CLIMB, -GOOD * predicted)
        if false_promise or (self._misled and (actual > 0 or self.failures)):
            self.failures += 1
        if self.failures >= MAX_MODEL_FAILURES:
            self.drop("its predictions keep failing")
        return self.model is None

    def drop(self, reason: str) -> None:
        """Go on without the model, if there is one."""
        if self.model is not None:
            self._guard.give_up(NotApplicable(reason))
            self.model = None

    def after_plain_step(self, fill: Occupations, present: Point) -> float:
        """The residual to expect after diagonalising the Fock matrix of the `present` point."""
        dm, system = fill(present)[0], self.system
        if system.distance(dm, present.dm) > SAME_STATE:
            return np.inf

        def residual(surface: Surface) -> float:
            point = surface(dm)
            if fill.problem.fractional:
                return float(np.linalg.norm(system.fock_error(point.fock - present.fock)))
            return point.norm

        return self.on_surface(residual, present)

    def _build(self, call: Call, problem: Problem, present: Point) -> None:
        mf, system, is_cell = call.mf, self.system, hasattr(call.mf, "cell")
        self.model = ResponseModel(mf, system, present)
        step = step_cost(system, self.model.nbytes, self.model.grid_points)
        self.allowance.open(
            STEPS_IN_A_CELL * step if is_cell else build_cost(mf, system), step, self._thorough
        )
        self._log.info("CROP response model: %s", self.model.description)
        if self.model.missing:
            self._guard.warn_of_memory("a reduced", self.model.missing)
        on_grid = isinstance(mf, scf.hf.KohnShamDFT) and not is_cell
        if on_grid and np.ndim(call.h1e) == 2 and np.isrealobj(present.fock):
            self.shell = OpenShell(Orientation.of(mf, system, call.h1e), problem.own_guess)
