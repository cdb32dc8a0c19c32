"""The state of one SCF run, and its cycle: residual, mix, precondition, return."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyscf import scf

from ..mixing.diagnosis import Diagnosis
from ..mixing.history import History
from ..mixing.iteration import Iteration, Method
from ..mixing.record import Cycle
from ..mixing.system import FRACTIONAL, SAME_STATE, Point, System
from ..solvers import checks
from . import recognise
from .call import Call, same
from .filling import Occupations, loop_point
from .loop import Loop
from .model_step import Forecast, Mix, ModelStep
from .second_try import SecondTry

RESUME_JUMP = 100  # a residual this many times the restored one is from a fresh start, not the next cycle
SHARES = 2520  # frac_occ shares electrons evenly among up to ten levels, so in multiples of one over this


@dataclass(frozen=True)
class Options:
    """The mixer's options for one cycle. `builder` is the SCF object for rCROP's own Fock builds."""

    min_space: int
    damp: float
    precondition: bool
    builder: Any


class Run:
    """It holds no reference to the SCF object, which would keep that and its integrals alive."""

    def __init__(
        self, call: Call, loop: Loop, system: System, history: History, method: Method, safeguard: bool
    ) -> None:
        self.system, self.history = system, history
        self.problem = recognise.problem_of(call, loop, system)
        self.iteration = Iteration(system, self.problem, history, method, safeguard)
        self.model = ModelStep(self.iteration)
        self.diagnosis = Diagnosis(system, self.problem)
        self.record: list[Cycle] = []
        self._h1e = None if call.h1e is None else np.array(call.h1e)
        self._source: np.ndarray | None = None  # the matrix diagonalised last, level shift included
        self._electrons = 0.0
        self.guarded, self._began_after_guess = safeguard, loop.cycle != 0
        self._second_try: SecondTry | None = None

    def cycle(self, call: Call, loop: Loop, options: Options, log: Any) -> tuple[np.ndarray, Cycle]:
        """The Fock matrix to diagonalise next, before the loop adds its level shift."""
        present, source, shift = self._present(call, loop, options)

        trial = self._trial(call, loop, present, source, options)
        if self.guarded and call.mf is not None and not self.record:
            self._second_try = SecondTry(self.system, self.problem, present, trial)
        if trial is None:
            mixed, cycle = present, Cycle.plain(float(np.linalg.norm(present.residual)))
        else:
            mixed, cycle = self._mix(call, loop, trial, source if trial is present else None, options)

        output = None
        if options.precondition:
            evaluate = partial(self._evaluate, call.mf, call, loop)
            output, cycle = self.model.improve(call, loop, Mix(present, trial, mixed, cycle), evaluate, log)
        if (other := self._after_giving_up(call, loop, present, cycle.residual_norm, log)) is not None:
            output = other
        elif output is None:
            output = self._without_model(mixed, shift, options.damp)
        if self.iteration.fractional and source is not None:
            output = self.iteration.damping.unless_stalled(output, present, source)

        self._source = output.copy()
        self._diagnose(call, loop, present, cycle, log)
        return self.system.native(output - shift), cycle

    def forecast(self, loop: Any, keep_shift: bool) -> Forecast | None:
        """The model's solution near the loop's newest point, which it has not yet passed to `cycle`."""
        system, problem, mf = self.system, self.problem, loop.mf
        if self._source is None or (keep_shift and np.any(problem.level_shift)):
            return None
        point = loop_point(system, loop.fock, loop.dm)
        point.energy_offset = problem.energy_offset(system, point.dm, recognise.entropy_term(mf))
        if problem.fractional:
            point.residual = system.fock_error(point.effective - self._source)
        return self.model.forecast(mf, point, loop.e_tot - loop.last_hf_e)

    def _after_giving_up(
        self, call: Call, loop: Loop, present: Point, norm: float, log: Any
    ) -> np.ndarray | None:
        """Another matrix to diagonalise, if a second try begins or ends here. It goes back to the first
        point, and from there takes the steps of PySCF's DIIS."""
        if (second := self._second_try) is None:
            return None
        second.observe(loop, present, self._source, norm, log)
        if not second.is_due(call.mf, loop, present, self.model.found_uneven_shell, log):
            return second.last_matrix(call.mf, loop)
        first, trial = second.first
        self.model.drop()
        self.history.subspace.keep_newest(0)
        if trial is not None and self._began_after_guess:
            self.history.push(trial)
        self.iteration = Iteration(self.system, self.problem, self.history, "anderson", guarded=False)
        first = trial or first
        return first.effective + self.problem.shift(self.system, first.dm)

    def _without_model(self, mixed: Point, shift: Any, damp: float) -> np.ndarray:
        """The mixed matrix, damped and shifted. Damping would only slow a model's solution."""
        output = mixed.effective
        if damp and mixed.previous is not None:
            output = (1 - damp) * output + damp * mixed.previous
        if self.iteration.safeguard is None:
            return output + shift
        # The loop's own shift is about the present density, and would undo the mixing.
        return output if self.iteration.fractional else output + self.problem.shift(self.system, mixed.dm)

    def _present(self, call: Call, loop: Loop, options: Options) -> tuple[Point, np.ndarray | None, Any]:
        """The point that came in, the matrix that gave its density, and the level shift to come."""
        system, problem = self.system, self.problem
        point = system.point(call.f, call.d)
        self._check_problem(call, loop, point)
        previous = None if call.f_prev is None else system.blocks(call.f_prev)
        source = previous if self._source is None else self._source
        shift = problem.shift(system, point.dm)
        # A level shift changes fractional occupations, and so the solution. If the extra cycle is to remove
        # it, the unshifted problem is the one to solve; otherwise the shift is a part of the problem.
        if self.iteration.fractional and loop.conv_check:
            problem.level_shift = 0.0
        elif self.iteration.fractional:
            point = replace(point, fock=point.fock + shift, effective=point.effective + shift)
        if source is not None:
            point.energy_offset = problem.energy_offset(system, point.dm, recognise.entropy_term(call.mf))
        point.previous = previous if options.damp and not self.iteration.fractional else None
        return point, source, shift

    def _check_problem(self, call: Call, loop: Loop, point: Point) -> None:
        """Turn to the cautious path if a cycle shows that the problem is not the one recognised."""
        problem = self.problem
        if call.mf is None:
            return
        problem.level_shift = recognise.level_shift(call.mf, loop)
        if not (same(call.h1e, self._h1e) and same(call.f, loop.fock)):
            problem.plain_fock, problem.objective, problem.aufbau = False, None, False
        is_guess = loop.cycle == 0 or (loop.cycle is None and not self.record)
        if not (problem.known_occupations or problem.fractional or self.system.open_shell or is_guess):
            occupations = self.system.occupations(point.dm)
            count = self._electrons or occupations.sum()
            shares = SHARES * occupations
            if (
                abs(shares - shares.round()).max() > SHARES * FRACTIONAL
                or abs(occupations.sum() - count) > 0.5
            ):
                problem.fractional = True  # the user's own smearing
                self.history.subspace.keep_newest(0)
            self._electrons = count

    def _trial(
        self, call: Call, loop: Loop, present: Point, source: np.ndarray | None, options: Options
    ) -> Point | None:
        """The point to mix in. An initial guess is none, as a rule: neither its commutator nor its
        energy compares with later ones. A restored run goes back to where it stopped."""
        if self.record:
            return present
        as_published = self.iteration.safeguard is None and not options.precondition
        first = call.f_prev is None if loop.cycle is None else loop.cycle == 0
        guess = call.mf is not None and first and not as_published
        guess = guess and not self._is_attainable(call.mf, present)
        guess = guess or (first and loop.announced.cheap_guess)
        guess = guess or (self.iteration.fractional and source is None)
        norms = self.history.subspace.norms
        if norms and (guess or np.linalg.norm(present.residual) > RESUME_JUMP * norms[-1]):
            return self.history.pop()
        return None if guess else present

    def _is_attainable(self, mf: Any, guess: Point) -> bool:
        """Whether the loop could have made this density: it is idempotent, and filling its Fock matrix
        keeps its state. A guess for another charge, spin or symmetry may lie below the solution."""
        system, problem = self.system, self.problem
        if not (problem.known_occupations and system.is_idempotent(guess.dm)):
            return False
        dm = Occupations(mf, system, problem, guess.dm)(guess.shifted(problem.shift(system, guess.dm)))[0]
        return system.distance(dm, guess.dm) < SAME_STATE

    def _mix(
        self, call: Call, loop: Loop, trial: Point, source: np.ndarray | None, options: Options
    ) -> tuple[Point, Cycle]:
        nonlinear = self.iteration.method == "rcrop" and isinstance(options.builder, scf.hf.KohnShamDFT)
        build = partial(self._fock, options.builder, call, loop) if nonlinear else None
        return self.iteration.step(trial, source, min_space=options.min_space, build=build)

    def _fock(self, mf: Any, call: Call, loop: Loop, dm: np.ndarray) -> np.ndarray:
        """A real Fock build."""
        density = self.system.native(dm).copy()
        h1e = call.h1e if loop.h1e is None else loop.h1e
        fock = mf.get_fock(h1e, call.s, mf.get_veff(mf.mol, density), density)
        return checks.finite("the Fock matrix of the mixed density", self.system.spin_blocks(fock))

    def _evaluate(self, mf: Any, call: Call, loop: Loop, dm: np.ndarray, offset: float) -> Point:
        return replace(self.system.evaluate(self._fock(mf, call, loop, dm), dm), energy_offset=offset)

    def _diagnose(self, call: Call, loop: Loop, present: Point, cycle: Cycle, log: Any) -> None:
        last = call.mf is not None and loop.cycle == call.mf.max_cycle - 1
        if warning := self.diagnosis.observe(present, cycle.residual_norm, last, self.model.used):
            log.warn("SCF is not converging: %s", warning)
