"""The response model's part of a run. Whatever goes wrong in it, the run goes on without."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import scf

from ..mixing.iteration import Iteration
from ..mixing.record import Cycle
from ..mixing.safeguard import NEAR
from ..mixing.system import SAME_STATE, Point
from ..model.interface import NotApplicable, OutOfMemory
from ..model.model_scf import LOOSEST, RESHUFFLED, Solution
from ..model.molecule.orientation import Orientation
from ..model.preconditioner import Preconditioner
from ..model.response import ResponseModel, enough_memory
from ..private import Missing
from .call import Call
from .filling import Occupations
from .loop import Loop
from .recognise import screening_noise

ABOUT_TO_STOP = 10  # times the gradient tolerance: the next change of the energy can pass conv_tol
MAX_POLISH = 3  # bounds the Fock builds that one update can add
SETTLED = 0.01  # a forecast that moves an orbital further than this is beyond a linear estimate
TURNED = 0.02  # radians; after a larger turn the earlier points no longer mix with the next

SHORT_OF_MEMORY = (
    "CROP has %s response model for lack of memory, and saves fewer Fock builds. Set max_memory = %d."
)

Evaluate = Callable[[np.ndarray, float], Point]  # a real Fock build, from a density and its energy offset


@dataclass(frozen=True)
class Mix:
    """One cycle's mixing. `trial` is the `present` point, a restored one, or None for a guess."""

    present: Point
    trial: Point | None
    mixed: Point
    cycle: Cycle


@dataclass(frozen=True)
class Forecast:
    """The model's solution near a real point: what it changes E by, and what it gains in the objective."""

    point: Point
    energy_change: float
    gain: float


class ModelStep:
    """Improves mixed points. The model is built on first use."""

    def __init__(self, iteration: Iteration) -> None:
        self._iteration, self._system, self._problem = iteration, iteration.system, iteration.problem
        self.preconditioner: Preconditioner | None = None
        self.used = self.found_uneven_shell = False
        self._dropped = False
        self._orientation: Orientation | None = None
        self._builds = 0
        self._expected: np.ndarray | None = None
        self._settled_at = np.inf
        self._guess: Point | None = None

    @property
    def nbytes(self) -> int:
        return self.preconditioner.model.nbytes if self.preconditioner else 0

    def improve(
        self, call: Call, loop: Loop, mix: Mix, evaluate: Evaluate, log: Any
    ) -> tuple[np.ndarray | None, Cycle]:
        """The matrix to diagonalise, level shift included, or None if the mixed one is to stand."""
        cycle = mix.cycle
        if self._dropped:
            return None, cycle
        self._builds = 0
        try:
            output, cycle = self._improve(call, loop, mix, evaluate, log)
        except Exception as error:  # a user's functional, say, can fail on the model's grid in any way
            reason = str(error) if isinstance(error, NotApplicable | Missing) else f"it failed with {error!r}"
            say = log.warn if isinstance(error, Missing) else log.info
            say("CROP runs without the response model (no preconditioner): %s", reason)
            if isinstance(error, OutOfMemory):
                log.warn(SHORT_OF_MEMORY, "no", enough_memory(call.mf.max_memory, error.missing))
            self.drop()
            output = None
        return output, replace(cycle, fock_builds=cycle.fock_builds + self._builds)

    def drop(self) -> None:
        self.preconditioner, self._dropped = None, True

    def forecast(self, mf: Any, present: Point, last_change: float) -> Forecast | None:
        """Where the run would end, without a level shift; None if the model cannot be trusted with that.

        `last_change` is that of the loop's energy in the step to the `present` point.
        """
        model, system, problem = self.preconditioner, self._system, replace(self._problem, level_shift=0.0)
        if model is None or not (
            problem.known_occupations and problem.plain_fock and model.has_predicted(present)
        ):
            return None
        if (last := model.last) is not None:  # a term in the Fock matrix may be missing from the energy
            implied = system.trace(last.fock + present.fock, present.dm - last.dm) / 2
            if abs(last_change - implied) > 0.1 * abs(implied) + problem.tolerance**2 + screening_noise(mf):
                return None
        try:
            fill = Occupations(mf, system, problem, present.dm)
            solution = model.problem_about(present, fill, problem).solve(present, idempotent=True)
            point = self._oriented(solution.point, present, fill, False, free=False)
            dm, offset = fill(point)
        except Exception:  # the next update reports it
            return None
        if not solution.solved or system.distance(dm, present.dm) > SETTLED:
            return None
        change = system.trace(present.fock + point.fock, dm - present.dm) / 2
        return Forecast(point, change, offset - present.energy_offset - change)

    def _improve(
        self, call: Call, loop: Loop, mix: Mix, evaluate: Evaluate, log: Any
    ) -> tuple[np.ndarray | None, Cycle]:
        present, mixed, cycle, from_guess = mix.present, mix.mixed, mix.cycle, mix.trial is None
        mf, problem, safeguard = call.mf, self._problem, self._iteration.safeguard
        if not problem.plain_fock:
            raise NotApplicable("the Fock matrix does not depend on the density alone")
        if problem.fractional and not (problem.known_occupations and safeguard):
            raise NotApplicable("fractional occupations need PySCF's own smearing, and the safeguard")
        if self.preconditioner is None:
            self._build(call, present, log)
        assert self.preconditioner is not None
        self.preconditioner.review(
            present, cycle.residual_norm if mix.trial is present else np.nan, "stagnation" in cycle.safeguard
        )
        guess, self._guess = self._guess, present if from_guess else None
        if guess is not None and self.preconditioner.strength < 1:  # a failing model has chosen the state
            self._iteration.history.subspace.keep_newest(0)
            shift = 0 if problem.fractional else problem.shift(self._system, guess.dm)
            return guess.effective + shift, cycle
        if (safeguard and safeguard.shift) or not self._can_fill(present, cycle, from_guess):
            return None, cycle  # a shortened step is to stay short

        fill = Occupations(mf, self._system, problem, present.dm)
        solution, steps = self.preconditioner.solve(mixed, fill, not from_guess and cycle.kind != "energy")
        if (
            problem.cylindrical
            and not problem.fractional
            and not self._system.is_cylindrical(solution.last.dm)
        ):
            self.found_uneven_shell = True
            raise NotApplicable("its solution has an unevenly filled shell")
        if not (problem.objective or problem.fractional) and self._leaves_state(solution, present, fill):
            self.preconditioner.forget_forecast()
            return None, replace(cycle, model_steps=steps)
        if solution.new_state:
            self._iteration.history.subspace.keep_newest(0)
        self._expected = None if problem.known_occupations else solution.last.dm
        self.used, cycle = True, replace(cycle, model_steps=steps)
        point = self._oriented(solution.point, present, fill, from_guess, free=not problem.own_guess)
        stops_early = (
            loop.announced.early_stop and self.preconditioner.is_trusted and problem.known_occupations
        )
        if safeguard and loop.conv_check and not (stops_early or np.any(problem.level_shift)):
            point, cycle = self._polish(point, cycle, fill, evaluate)
        return point.effective, cycle

    def _leaves_state(self, solution: Solution, present: Point, fill: Occupations) -> bool:
        """With no energy to steer by, a step that fails or goes far may lose the state that is being held."""
        return not solution.solved or self._system.distance(fill(solution.point)[0], present.dm) > RESHUFFLED

    def _can_fill(self, present: Point, cycle: Cycle, from_guess: bool) -> bool:
        """The model keeps the present occupations in place of a user's rule. A guess does not show them,
        and once the rule has chosen others, the model waits until the run has settled."""
        expected, self._expected = self._expected, None
        if expected is not None and self._system.distance(present.dm, expected) > SAME_STATE:
            self._settled_at = LOOSEST
        return self._problem.known_occupations or not (from_guess or cycle.residual_norm > self._settled_at)

    def _build(self, call: Call, present: Point, log: Any) -> None:
        mf, system = call.mf, self._system
        model = ResponseModel(mf, system, present)
        self.preconditioner = Preconditioner(model, system, self._problem)
        log.info("CROP response model: %s", model.description)
        if model.missing:
            log.warn(SHORT_OF_MEMORY, "a reduced", enough_memory(mf.max_memory, model.missing))
        real_molecule = np.ndim(call.h1e) == 2 and np.isrealobj(present.fock) and not hasattr(mf, "cell")
        if real_molecule and isinstance(mf, scf.hf.KohnShamDFT):
            self._orientation = Orientation.of(mf.mol, system, call.h1e)

    def _oriented(
        self, point: Point, present: Point, fill: Occupations, from_guess: bool, free: bool
    ) -> Point:
        """`point`, turned onto the grid's axes if it is still far and `free` to turn, else not turned."""
        orientation, norm = self._orientation, np.linalg.norm(present.residual)
        if orientation is None or (from_guess and not free):
            return point
        dm = fill(point)[0]
        # Under smearing an evenly filled shell can split late, and only then has a direction.
        shift = self._system.occupations(dm) - self._system.occupations(present.dm)
        splits = self._problem.fractional and abs(shift).max() > SAME_STATE
        early = free and (from_guess or norm > NEAR or splits) and self._problem.known_occupations
        angles = orientation.angles_to_grid(dm) if early else None
        if angles is not None and np.linalg.norm(angles) > TURNED and self.preconditioner:
            self._iteration.history.subspace.keep_newest(0)
            self.preconditioner.forget_forecast()
        if angles is None and not from_guess:
            gradient = self._system.commutator(present.fock, present.dm)
            if orientation.torque(gradient, present.dm) > max(self._problem.tolerance, norm / 2):
                self._orientation = None  # nothing is left but the torque, so the shell has to turn
            elif self._system.distance(dm, present.dm) < SAME_STATE:
                angles = orientation.angles_back(dm, present.dm)
        if angles is None:
            return point
        fock, effective = (orientation.turned(matrix, angles) for matrix in (point.fock, point.effective))
        return replace(point, fock=fock, effective=effective)

    def _polish(
        self, point: Point, cycle: Cycle, fill: Occupations, evaluate: Evaluate
    ) -> tuple[Point, Cycle]:
        """Take further cycles here if the loop is about to stop too early.

        It stops on a small residual and then takes one plain step, which in a system with a small gap
        can multiply the error a thousandfold and so undo the convergence.
        """
        model, tol, norm = self.preconditioner, self._problem.tolerance, cycle.residual_norm
        if model is None or norm >= ABOUT_TO_STOP * tol:
            return point, cycle
        steps = cycle.model_steps
        while self._builds < MAX_POLISH and model.residual_after_plain_step > 2 * tol:  # the check allows 3
            self._builds += 1
            real = evaluate(*fill(point))
            mixed, inner = self._iteration.step(real, point.effective)
            solution, more = model.solve(mixed, fill, inner.kind != "energy")
            point, steps = self._oriented(solution.point, real, fill, False, free=False), steps + more
            if inner.residual_norm > norm / 2:
                break
            norm = inner.residual_norm
        reasons = ", ".join(filter(None, [cycle.safeguard, "polished" if self._builds else ""]))
        return point, replace(cycle, safeguard=reasons, model_steps=steps)
