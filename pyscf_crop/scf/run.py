"""The state of one SCF run, and its cycle: residual, mix, safeguard, precondition."""

import weakref
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyscf import scf

from ..mixing.diagnosis import Diagnosis
from ..mixing.history import History
from ..mixing.iteration import Iteration, Method, unmixed
from ..mixing.record import Cycle
from ..mixing.safeguard import Safeguard
from ..mixing.system import Point, System
from ..model.filling import (
    Filling,
    fills_by_energy,
    fills_lowest_levels,
    gradient_tolerance,
    heat,
    is_smeared,
)
from ..model.precondition import Preconditioner
from ..model.response import NotApplicable
from ..solvers import checks
from .call import Call, Trail

ABOUT_TO_STOP = 10  # times the gradient tolerance: the next change of the energy can pass conv_tol
MAX_POLISH = 3  # bounds the Fock builds that one update can add
RESUME_JUMP = 100  # a residual this many times the restored one is from a fresh start, not the next cycle


class Run:
    """It holds no reference to the SCF object, which would keep that and its integrals alive."""

    def __init__(self, call: Call, system: System, history: History, method: Method, safeguard: bool) -> None:
        self.system, self.history, self.trail = system, history, Trail(call)
        guard = Safeguard(system, fills_by_energy(call.mf)) if safeguard else None
        self.iteration = Iteration(system, history, method, guard, is_smeared(call.mf))
        self._diagnosis = Diagnosis(system, fills_lowest_levels(call.mf, system))
        self._preconditioner: Preconditioner | None = None
        self._model_wanted = True
        self._cycles = 0

    def cycle(
        self, call: Call, log: Any, *, min_space: int, damp: float, precondition: bool, builder: Any
    ) -> tuple[np.ndarray, Cycle]:
        """The Fock matrix to diagonalise next. `builder` is the SCF object for rCROP's own builds."""
        system, mf = self.system, call.mf
        present = system.point(call.f, call.d)
        present.heat = 0.0 if self._cycles == 0 and call.f_prev is None else heat(mf)
        if damp and call.f_prev is not None:
            present.previous = system.blocks(call.f_prev)

        trial = self._trial(call, present, precondition)
        if trial is None:
            mixed, cycle = present, unmixed(present)
        else:
            nonlinear = self.iteration.method == "rcrop" and isinstance(builder, scf.hf.KohnShamDFT)
            build = partial(self._fock, builder, call) if nonlinear else None
            mixed, cycle = self.iteration.step(trial, self._source(call), min_space=min_space, build=build)

        output = mixed.effective
        if precondition and self._model_wanted:
            try:
                output, cycle = self._precondition(call, present, mixed, cycle, log, from_guess=trial is None)
            except (NotApplicable, NotImplementedError, MemoryError) as reason:
                log.info(
                    "CROP runs without the response model (no preconditioner): %s",
                    str(reason) or repr(reason),
                )
                self._preconditioner, self._model_wanted = None, False
        if damp and mixed.previous is not None:
            output = (1 - damp) * output + damp * mixed.previous

        self._finish(call, present, system.native(output), log)
        return system.native(output).copy(), cycle

    @property
    def model_nbytes(self) -> int:
        return self._preconditioner.model.nbytes if self._preconditioner else 0

    def _precondition(
        self, call: Call, present: Point, mixed: Point, cycle: Cycle, log: Any, *, from_guess: bool
    ) -> tuple[np.ndarray, Cycle]:
        """The model's improvement on the mixed Fock matrix. The model is built on first use."""
        mf, safeguard = call.mf, self.iteration.safeguard
        if self._preconditioner is None:
            self._preconditioner = Preconditioner(mf, self.system)
            log.info("CROP response model: %s", self._preconditioner.model.description)
        model = self._preconditioner
        model.review(present, "stagnation" in cycle.safeguard)
        # A shortened step is to stay short, and a guess does not show the user's own occupations.
        if (safeguard and safeguard.shift) or (from_guess and not fills_by_energy(mf)):
            return mixed.effective, cycle
        solution, steps = model.solve(mf, mixed, present, pure=not from_guess and cycle.kind != "energy")
        solution, cycle = self._polish(call, model, present, solution, replace(cycle, model_steps=steps))
        return solution.effective, cycle

    def _polish(
        self, call: Call, model: Preconditioner, present: Point, solution: Point, cycle: Cycle
    ) -> tuple[Point, Cycle]:
        """Take further cycles here if the loop is about to stop too early.

        It stops on a small residual and then takes one plain step, which in a system with a small gap
        can multiply the error a thousandfold and so undo the convergence.
        """
        mf, tol = call.mf, gradient_tolerance(call.mf)
        if not (
            self.iteration.safeguard
            and mf.conv_check
            and not np.any(mf.level_shift)
            and cycle.residual_norm < ABOUT_TO_STOP * tol
        ):
            return solution, cycle
        builds, steps, norm = 0, cycle.model_steps, cycle.residual_norm
        while builds < MAX_POLISH and model.residual_after_plain_step > 2 * tol:  # the last check allows 3
            dm, warmth = Filling(mf, self.system, present.dm)(solution)
            point = replace(self.system.evaluate(self._fock(mf, call, dm), dm), heat=warmth)
            mixed, inner = self.iteration.step(point, solution.effective)
            solution, more = model.solve(mf, mixed, point, inner.kind != "energy")
            builds, steps = builds + 1, steps + more
            if inner.residual_norm > norm / 2:
                break
            norm = inner.residual_norm
        reasons = ", ".join(filter(None, [cycle.safeguard, "polished" if builds else ""]))
        return solution, replace(
            cycle, safeguard=reasons, model_steps=steps, fock_builds=cycle.fock_builds + builds
        )

    def _trial(self, call: Call, present: Point, precondition: bool) -> Point | None:
        """The point to mix in. An initial guess is none: unless it is idempotent, neither its commutator
        nor its energy compares with later ones. A restored run goes back to where it stopped."""
        if self._cycles:
            return present
        as_published = self.iteration.safeguard is None and not precondition
        guess = call.mf is not None and call.f_prev is None and not as_published
        guess = guess and not self.system.is_pure(present.dm)
        norms = self.history.subspace.norms
        if norms and (guess or np.linalg.norm(present.residual) > RESUME_JUMP * norms[-1]):
            return self.history.pop()
        return None if guess else present

    def _source(self, call: Call) -> np.ndarray | None:
        """The Fock matrix behind the present density, without PySCF's level shift."""
        source = self.trail.output
        if source is None and not np.any(getattr(call.mf, "level_shift", 0)):
            source = call.f_prev
        return None if source is None else self.system.blocks(source)

    def _fock(self, mf: Any, call: Call, dm: np.ndarray) -> np.ndarray:
        density = self.system.native(dm).copy()
        fock = mf.get_fock(call.h1e, call.s, mf.get_veff(mf.mol, density), density)
        spins = [fock.focka, fock.fockb] if self.system.open_shell else fock
        return self.system.blocks(checks.finite("the Fock matrix of the mixed density", spins))

    def _finish(self, call: Call, present: Point, output: np.ndarray, log: Any) -> None:
        self._cycles += 1
        mf = call.mf
        last = mf is not None and self._cycles == mf.max_cycle - max(mf.diis_start_cycle, 0)
        if warning := self._diagnosis.observe(present, last, gradient_tolerance(mf)):
            log.warn("SCF is not converging: %s", warning)
        if self.trail.extend(call, output):
            # The overlap matrix dies as kernel() returns. Free the model then, for whatever comes next.
            weakref.finalize(call.s, _free_model, weakref.ref(self))


def _free_model(reference: "weakref.ref[Run]") -> None:
    if run := reference():
        run._preconditioner = None
