"""The state of one SCF run, and its cycle: judge the new point, mix, and take the next step."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyscf import scf

from ..mixing.fractional import damped, next_length, with_source
from ..mixing.history import History
from ..mixing.iteration import Method, mix
from ..mixing.problem import Problem
from ..mixing.progress import Progress
from ..mixing.record import Cycle
from ..mixing.rotations import Orbitals
from ..mixing.system import SAME_STATE, Point, System
from ..mixing.trust import MAX_CLIMB, TrustRegion, energy_change
from ..model import allowance as work
from ..model.interface import Method as Functional
from ..model.surface import STRAIGHT
from ..solvers import checks
from . import recognise
from .context import Call, Loop
from .filling import Occupations
from .modelling import Step, Stepper

RESUME_JUMP = 100  # a residual this many times the restored one is from a fresh start, not the next cycle
POOR = 0.1  # a residual after the first step that shows a guess too poor to have chosen a state
OTHER_FILLING = 0.7  # the `distance` at which an orbital is more like another than like itself
NEAR = 100  # times the loop's tolerance: a residual at which the order of the levels has settled
UNEVEN_CYCLES = 3  # in a row, after which an unevenly filled shell is no passing stage
NO_PENALTY = 0.01  # Eh; a level shift that is small beside any gap
CANNOT_HOLD = (
    "PySCF's loop cannot hold the lowest state found: %s. Use pyscf_crop.accelerate(mf), which converges to "
    "it. This run starts again as plain DIIS, which may end higher, or not converge."
)
HOLE = "filling its lowest levels gives another state, so the last, unmixed step would undo it"
UNEVEN = "it fills a degenerate shell unevenly, which the point group forbids"


@dataclass(frozen=True)
class Options:
    """The mixer's options for one cycle. `builder` is the SCF object for rCROP's own Fock builds."""

    min_space: int
    damp: float
    precondition: bool
    builder: Any


class Run:
    """It holds no reference to the SCF object, which would keep that and its integrals alive.

    Attributes
    ----------
    step : Step or None
        The last one, unless the mixed point was taken as it is.
    source : ndarray or None
        The matrix diagonalised last, level shift included.
    in_doubt : bool
        The last step changed which orbitals are occupied, or left a hole, so the next tries others too.
    uneven : bool
        PySCF's treatment of the point group would keep its loop from converging here.
    """

    def __init__(
        self,
        call: Call,
        loop: Loop,
        system: System,
        history: History,
        method: Method,
        guarded: bool,
        log: Any,
    ) -> None:
        self.system, self.history, self.guarded, self._method = system, history, guarded, method
        self._watch = recognise.Watch(call, loop, system, guarded)
        self.problem: Problem = self._watch.problem
        self.stepper, self.trust = Stepper(system, call.mf, log, loop.announced.thorough), TrustRegion()
        self.progress = Progress(max(self.problem.tolerance**2, self.problem.noise))
        self.record: list[Cycle] = []
        self.step: Step | None = None
        self.source: np.ndarray | None = None
        self._first: Any = None  # the point from which to start again as DIIS
        self._length, self._unheld = 1.0, 0
        self.in_doubt = self.uneven = self._model_waits = False

    def cycle(self, call: Call, loop: Loop, options: Options, log: Any) -> tuple[np.ndarray, Cycle]:
        """The Fock matrix to diagonalise next, before the loop adds its level shift."""
        present = self._present(call, loop, options)
        trial, steps = self._trial(call, loop, present, options), self.stepper.steps
        remark = "" if trial is None else self._judge(trial)
        self.stepper.allowance.next_cycle()
        restored = trial is not None and trial is not present
        if remark in ("model dropped", "stagnation") and self.problem.minimises:
            trial = self.trust.centre
        if not self.record:
            self._model_waits = self._builds_are_quick(call, loop, present)
            if self._model_waits and options.precondition:
                log.info("CROP builds no model unless a step fails, since a real build is quicker")
        if remark or not self.problem.minimises:
            self._model_waits = False
        if options.precondition and not self._model_waits:
            self.stepper.prepare(call, self.problem, present)

        if self.problem.minimises and self._mixing_will_do(trial):
            mixed, cycle = self._mix(call, loop, present, trial, options)
            self.step = None
            if self._climbs_too_far(call, loop, mixed):
                self.step = self._downhill(call, loop, present, trial)
        elif self.problem.minimises:
            self.step = self._downhill(call, loop, present, trial)  # before the history changes
            mixed, cycle = self._mix(call, loop, present, trial, options)
        else:
            mixed, cycle = self._mix(call, loop, present, trial, options)
            self.step = self._held(call, loop, present, trial, mixed) if options.precondition else None
        output = self.step.point.effective if self.step else self._as_mixed(loop, present, mixed, options)

        if restored:  # a mixed point, which has no real energy
            self.trust = TrustRegion()
        self.uneven = self._is_uneven(present)
        if not loop.announced.holds and (reason := self._cannot_be_held(call, loop, trial)):
            log.warn(CANNOT_HOLD, reason)
            output = self._first.effective + self.system.loop_shift(loop.level_shift, self._first.dm)
            self._watch.gave_up, self.step = True, None
        self.source = np.array(output)
        remark = ", ".join(filter(None, [remark, cycle.safeguard]))
        cycle = replace(cycle, safeguard=remark, model_steps=self.stepper.steps - steps)
        return self.system.native(output - self.system.loop_shift(loop.level_shift, present.dm)), cycle

    def point(self, mf: Any, point: Point, energy: float | None, shift: Any) -> Point:
        """The loop's newest `point`, with its energy and, under smearing, its residual."""
        system, problem = self.system, self.problem
        if self.source is not None:
            point.energy_offset = problem.energy_offset(system, point.dm, recognise.entropy_term(mf))
        point.energy = energy if problem.has_energy else None
        if not problem.fractional:
            return point
        if np.any(shift):  # it changes the occupations, and so is a part of the problem
            fock = point.fock + system.loop_shift(shift, point.dm)
            point = replace(point, fock=fock, effective=fock, energy=None)
        return point if self.source is None else with_source(system, point, self.source)

    def _builds_are_quick(self, call: Call, loop: Loop, guess: Point) -> bool:
        """Whether a real build costs less than a step in the model, and the state is not in doubt."""
        mf, system, problem = call.mf, self.system, self.problem
        if not problem.minimises or problem.fractional or loop.announced.thorough or hasattr(mf, "cell"):
            return False
        if (
            system.capacity(guess.dm) != 2
            or isinstance(mf, scf.hf.KohnShamDFT)
            or work.build_cost(mf, system) > work.QUICK_BUILD
        ):
            return False
        filled = replace(guess, dm=Occupations(mf, system, problem, guess.dm)(guess)[0])
        return -Orbitals(system, filled).hole > Functional.of(mf).wide_gap

    def _mixing_will_do(self, trial: Point | None) -> bool:
        """Without a model, the mixed point is the step, for as long as the energy falls."""
        if self.stepper.model or self.problem.fractional:
            return False
        return trial is None or (trial is self.trust.centre and self.trust.penalty < NO_PENALTY)

    def _climbs_too_far(self, call: Call, loop: Loop, mixed: Point) -> bool:
        system, centre = self.system, self.trust.centre
        if centre is None:
            return False
        fill = Occupations(call.mf, system, self.problem, centre.dm)
        dm = fill(mixed.shifted(system.loop_shift(loop.level_shift, mixed.dm)))[0]
        return system.trace(centre.fock, dm - centre.dm) > MAX_CLIMB

    def _forget(self) -> None:
        """The calculation has changed, so that no earlier point compares with the next."""
        self.history.subspace.keep_newest(0)
        self.trust = TrustRegion()

    def _present(self, call: Call, loop: Loop, options: Options) -> Point:
        """The point that came in. It may show the problem to be another."""
        system = self.system
        point = system.point(call.f, call.d).copy()
        if (problem := self._watch.observe(call, loop, point, first=not self.record)) != self.problem:
            same_residuals = problem.fractional == self.problem.fractional
            if self.record and (self._watch.gave_up or problem.minimises or not same_residuals):
                self._forget()
                if self._watch.gave_up:
                    self.history.push(self._first)
            self.problem = problem
        previous = None if call.f_prev is None else system.blocks(call.f_prev)
        if self._first is None:
            self._first, self.source = replace(point), previous
        point.previous = previous if options.damp and not self.problem.fractional else None
        return self.point(call.mf, point, loop.energy, loop.lasting_shift)

    def _trial(self, call: Call, loop: Loop, present: Point, options: Options) -> Point | None:
        """The point to mix in. An initial guess is none, as a rule: neither its commutator nor its
        energy compares with later ones. A restored run goes back to where it stopped."""
        if self.record:
            return present
        as_published = not (self.guarded or options.precondition)
        first = call.f_prev is None if loop.cycle is None else loop.cycle == 0
        guess = call.mf is not None and first and not as_published
        guess = guess and (self.problem.waits or not self._is_attainable(call.mf, loop, present))
        guess = (
            guess
            or (first and loop.announced.cheap_guess)
            or (self.problem.fractional and self.source is None)
        )
        norms = self.history.subspace.norms
        if norms and (guess or np.linalg.norm(present.residual) > RESUME_JUMP * norms[-1]):
            return self.history.pop()
        return None if guess else present

    def _is_attainable(self, mf: Any, loop: Loop, guess: Point) -> bool:
        """Whether the loop could have made this density: it is idempotent, and filling its Fock matrix
        keeps its state. A guess for another charge, spin or symmetry may lie below the solution."""
        if not (self.problem.known_occupations and self.system.is_idempotent(guess.dm)):
            return False
        return self._keeps_state(mf, guess, loop.level_shift)

    def _keeps_state(self, mf: Any, point: Point, shift: Any) -> bool:
        """Whether filling the levels of `point`, under this level `shift`, gives the same state."""
        system, fill = self.system, Occupations(mf, self.system, self.problem, point.dm)
        shifted = point.shifted(system.loop_shift(shift, point.dm))
        return system.distance(fill(shifted)[0], point.dm) < SAME_STATE

    def _judge(self, trial: Point) -> str:
        """Move the trust region, and say what went wrong, if anything."""
        system, problem, before, gain, remark = self.system, self.problem, self.trust.centre, 0.0, ""
        if problem.minimises and before is not None:
            # Only over a short step is the trapezoid rule sure to hold. A refused one is followed by such.
            short = system.squared_length(trial.dm - before.dm) < STRAIGHT**2
            if short and problem.has_energy and not system.is_one_function(before, trial, problem.noise):
                self._forget()
                before, remark = None, "Fock build changed"
            else:
                change = energy_change(system, before, trial)
                gain = max(-change, 0.0)
                if self.step and self.stepper.loses_model(self.step.predicted, change - problem.noise):
                    remark = "model dropped"
        norm = float(np.linalg.norm(trial.residual))
        if self.guarded and not problem.as_diis and self.progress.has_stalled(norm, gain):
            remark = "stagnation"
        if problem.minimises:
            self.trust = self.trust.judged(system, problem, trial, self.step.predicted if self.step else 0.0)
            remark = remark or "energy rose" * (self.trust.centre is not trial)
        if remark in ("model dropped", "stagnation"):  # go on from the best point, with a clean history
            self.history.subspace.keep_newest(0)
            self.trust = replace(self.trust, penalty=0.0)
        return remark

    def _downhill(self, call: Call, loop: Loop, present: Point, trial: Point | None) -> Step:
        system, problem = self.system, self.problem
        fill, shift = (
            Occupations(call.mf, system, problem, present.dm),
            partial(system.loop_shift, loop.lasting_shift),
        )
        if trial is None:
            step = self.stepper.downhill(fill, TrustRegion(present), [], shift, guess=True)
            moved = 0.0 if problem.fractional else system.distance(fill(present)[0], step.point.dm)
            has_hole = not (step.aufbau or problem.own_guess)
            self.in_doubt = (moved > OTHER_FILLING or has_hole) and problem.free_occupations
            return step
        centre = self.trust.centre
        assert centre is not None
        poor = len(self.record) == 1 and not problem.own_guess and np.linalg.norm(trial.residual) > POOR
        swaps = self.in_doubt or bool(poor and problem.free_occupations)
        others = [*self.history, *[trial] * (trial is not centre)]
        step = self.stepper.downhill(fill, self.trust, others, shift, swaps=swaps)
        left = system.distance(step.point.dm, centre.dm) > SAME_STATE and problem.free_occupations
        postponed = swaps and not step.solved
        self.in_doubt = postponed or (left and (swaps or not problem.own_guess))
        return step

    def _held(self, call: Call, loop: Loop, present: Point, trial: Point | None, mixed: Point) -> Step | None:
        """The model keeps the present occupations in place of a user's rule, which a guess does not show."""
        system, problem = self.system, self.problem
        if self.stepper.model is None or problem.waits or (trial is None and not problem.known_occupations):
            return None
        fill = Occupations(call.mf, system, problem, present.dm)
        return self.stepper.held(fill, mixed, present, partial(system.loop_shift, loop.level_shift))

    def _mix(
        self, call: Call, loop: Loop, present: Point, trial: Point | None, options: Options
    ) -> tuple[Point, Cycle]:
        problem = self.problem
        if trial is None:
            return present, Cycle.plain(float(np.linalg.norm(present.residual)))
        if problem.fractional:
            self._length = next_length(
                self._length, float(np.linalg.norm(trial.residual)), self.history.subspace.norms
            )
        refused = problem.minimises and trial is not self.trust.centre
        method: Method = "anderson" if problem.as_diis or problem.fractional or refused else self._method
        nonlinear = method == "rcrop" and isinstance(options.builder, scf.hf.KohnShamDFT)
        build = partial(self._fock, options.builder, call, loop) if nonlinear else None
        return mix(
            self.system,
            self.history,
            trial,
            method,
            guarded=self.guarded,
            min_space=options.min_space,
            build=build,
        )

    def _as_mixed(self, loop: Loop, present: Point, mixed: Point, options: Options) -> np.ndarray:
        """The mixed matrix, damped and shifted."""
        system, problem, output = self.system, self.problem, mixed.effective
        if problem.fractional:
            return output if self.source is None else damped(system, mixed, self._length).effective
        if options.damp and mixed.previous is not None:
            output = (1 - options.damp) * output + options.damp * mixed.previous
        # The loop's own shift is about the present density, and would undo the mixing.
        about = mixed if self.guarded and not problem.as_diis else present
        return output + system.loop_shift(loop.level_shift, about.dm)

    def _is_uneven(self, present: Point) -> bool:
        system, problem = self.system, self.problem
        if not system.has_symmetry:
            return False
        if problem.cylindrical and not system.is_cylindrical((self.step.point if self.step else present).dm):
            return True
        # Under smearing, the loop's gradient includes the elements that symmetry forbids.
        least = max(problem.tolerance, 100 * float(np.linalg.norm(present.residual)))
        return problem.fractional and system.asymmetry(present.fock) > least

    def _cannot_be_held(self, call: Call, loop: Loop, trial: Point | None) -> str | None:
        """A hole counts only near convergence, since many close on the way, and only if the real Fock
        matrix has it too: the step may be to a state that the next build refuses."""
        if trial is None or self.step is None or not self.problem.minimises:
            return None
        self._unheld = (self._unheld + 1) * self.uneven
        if self._unheld >= UNEVEN_CYCLES:
            return UNEVEN
        if self.step.aufbau or np.linalg.norm(trial.residual) >= NEAR * self.problem.tolerance:
            return None
        real = Orbitals(self.system, trial).settled()
        return None if self._keeps_state(call.mf, real, loop.lasting_shift) else HOLE

    def _fock(self, mf: Any, call: Call, loop: Loop, dm: np.ndarray) -> np.ndarray:
        """A real Fock build."""
        density = self.system.native(dm).copy()
        h1e = call.h1e if loop.h1e is None else loop.h1e
        fock = mf.get_fock(h1e, call.s, mf.get_veff(mf.mol, density), density)
        return checks.finite("the Fock matrix of the mixed density", self.system.spin_blocks(fock))
