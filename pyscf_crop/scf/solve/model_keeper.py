"""A run's response model: building it, solving on its surface, and dropping it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from pyscf import scf

from ...compat import private
from ...mixing.problem import Problem
from ...mixing.rotations import Orbitals
from ...mixing.system import SAME_STATE, Point, System
from ...model.guard import Guard
from ...model.interface import NotApplicable
from ...model.molecule.work import model_pays
from ...model.response import ResponseModel
from ...model.surface import Shift, Surface
from ..pyscf_loop.occupations import Occupations
from .context import Context

T = TypeVar("T")


class ModelKeeper:
    """The model is built on first use. If it fails in any way, the run goes on without.

    Attributes
    ----------
    model : ResponseModel or None
    """

    def __init__(self, system: System, mf: Any, log: Any) -> None:
        self.system, self._guard, self._log = system, Guard(mf, log, "runs"), log
        self.model: ResponseModel | None = None
        self._is_put_off, self._earlier_steps = False, 0

    @property
    def nbytes(self) -> int:
        return self.model.nbytes if self.model else 0

    @property
    def steps(self) -> int:
        """Evaluations of the model so far."""
        return self.model.evaluations if self.model else self._earlier_steps

    @property
    def reason_for_none(self) -> str:
        """Why the model could not be built or has been dropped, or ""."""
        return self._guard.reason

    def prepare(self, context: Context, problem: Problem) -> None:
        """Build the model, or drop it if the `problem` has no use for one."""
        if problem.as_diis:
            self.drop(f"it takes the steps of PySCF's DIIS, since {problem.as_diis}")
        elif problem.fractional and not problem.minimises:
            self.drop("fractional occupations need PySCF's own smearing, and the safeguard")
        if self.model or self._guard.failed:
            return
        with self._guard:
            self.model = ResponseModel(
                context.call.mf, self.system, context.present, context.loop.request.fitting
            )
            self._log.info("CROP response model: %s", self.model.description)
            if self.model.missing:
                self._guard.warn_of_memory("a reduced", self.model.missing)

    def prepare_if_worthwhile(
        self, context: Context, problem: Problem, fill: Occupations, in_trouble: bool = False
    ) -> None:
        """As `prepare`. But where a real build is quicker, the model waits until the run is `in_trouble`."""
        if not context.options.precondition:
            return
        if context.number == 0 and self._builds_are_quick(context, problem, fill):
            self._is_put_off = True
            self._log.info("CROP builds no model unless a step fails, since a real build is quicker")
        if in_trouble or not self._is_put_off:
            self.prepare(context, problem)

    def on_surface(
        self,
        solve: Callable[[Surface], T],
        centre: Point,
        others: Sequence[Point] = (),
        shift: Shift | None = None,
    ) -> T:
        """`solve` on the `Surface` with these terms. It has the model, unless that misleads here or fails."""
        if self.model:
            with self._guard:
                surface = Surface(self.system, centre, self.model, others, shift)
                if not surface.misleads:
                    return solve(surface)
            if self._guard.failed:
                self.drop("")
        return solve(Surface(self.system, centre, None, others, shift))

    def drop(self, reason: str) -> None:
        """Go on without a model."""
        self._guard.give_up(NotApplicable(reason))
        self._earlier_steps, self.model = self.steps, None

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

    def _builds_are_quick(self, context: Context, problem: Problem, fill: Occupations) -> bool:
        """Whether the model would cost more than the builds that it saves, and the state is not in doubt."""
        mf, system, guess = context.call.mf, self.system, context.present
        has_slow_terms = isinstance(mf, scf.hf.KohnShamDFT) or getattr(mf, "with_solvent", None) is not None
        if has_slow_terms or problem.periodic or problem.fractional or context.loop.request.thorough:
            return False
        tensor = private.fitted_integrals(getattr(mf, "with_df", None))
        if tensor is None and not private.has_stored_integrals(
            mf
        ):  # they are computed or read for each build
            return False
        pays = model_pays(system.shape[-1], max(mf.mol.nelec), None if tensor is None else len(tensor))
        return not pays and has_wide_gap(system, guess, fill)


def has_wide_gap(system: System, guess: Point, fill: Occupations) -> bool:
    """Whether the `guess` is that of a restricted closed shell whose state gives no cause for doubt."""
    if system.capacity(guess.dm) != 2:
        return False
    return Orbitals(system, replace(guess, dm=fill(guess)[0])).homo_lumo_gap > fill.problem.wide_gap
