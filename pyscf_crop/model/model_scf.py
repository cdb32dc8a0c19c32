"""The SCF problem of the response model: F = F' + G(D(F) - D'), for a mixed pair (F', D')."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..mixing.history import History, Layout
from ..mixing.iteration import Iteration
from ..mixing.problem import Problem
from ..mixing.system import SAME_STATE, Point, System
from ..solvers.subspace import Subspace
from .minimise import minimise
from .response import NotApplicable

DEPTH = 7  # of the inner history, as in PySCF's DIIS
MAX_STEPS = 25  # of mixing; a problem that it suits takes under ten
REFILLS = 2  # minima to try, in search of one that its own Fock matrix fills
METAL_DEPTH, METAL_STEPS = 20, 80  # a metal has about one sloshing mode for each layer of atoms
LOOSEST = 0.03  # a residual that fixes the order of the orbitals, however bad the start
UNCHANGED = 1.1  # within this factor, a residual has no part left that a step amplifies
RESHUFFLED = 0.7  # an orbital that lost this much of its occupation has changed places with another
RELAXATION = 0.3  # Eh; relaxing the orbitals cannot win back a dearer swap
LOWER = 2e-3  # Eh; a smaller gain from a swap is within the model's error


class Fill(Protocol):
    """D(F): the density and energy offset for a point. `swap` names a spin whose HOMO and LUMO trade."""

    def __call__(self, point: Point, swap: int | None = None) -> tuple[np.ndarray, float]: ...


@dataclass
class Solution:
    """`point` is the mixed result and `last` the last evaluated one, whose density is a real state."""

    point: Point
    last: Point
    solved: bool
    reshuffled: bool
    new_state: bool = False  # it lies in another valley than the start, so earlier points say nothing of it


@dataclass
class Experience:
    """What one model problem passes to the next, about how hard plain iteration is.

    Attributes
    ----------
    growth : float
        The most that one plain step has multiplied a small residual.
    length : float
        The damping of the step, for fractional occupations.
    minimisations : int
        How many more times direct minimisation may end at a state that the loop cannot hold.
    """

    growth: float = 1.0
    length: float = 0.5
    minimisations: int = 4


class ModelSCF:
    """Solved by safeguarded Anderson mixing, to `gain` times the first residual, and with the loop's own
    level shift, so that it finds the state that the loop would. `steps` counts the evaluations."""

    def __init__(
        self,
        system: System,
        problem: Problem,
        fock: Callable[[np.ndarray], np.ndarray],
        fill: Fill,
        gain: float,
        experience: Experience,
    ) -> None:
        self._system, self._problem, self._fock, self._fill = system, problem, fock, fill
        self._gain, self._experience = gain, experience
        self.steps = 0

    def solve(self, start: Point, idempotent: bool) -> Solution:
        """If D' is nearly `idempotent`, (F', D') seeds the history."""
        system, problem, experience = self._system, self._problem, self._experience
        depth, steps = (METAL_DEPTH, METAL_STEPS) if problem.fractional else (DEPTH, MAX_STEPS)
        history = History(Subspace(depth, real=True), Layout(start.dm.shape, system.open_shell, False))
        iteration = Iteration(system, problem, history, "anderson", guarded=True)
        iteration.damping.length = experience.length
        first, control, point = (start.dm if idempotent else None), np.inf, start
        if idempotent and problem.fractional:
            point = iteration.damping.damped(start)
        elif idempotent:
            own = system.evaluate(start.fock, start.dm)
            iteration.step(replace(own, energy_offset=-system.purification_energy(own)), None)

        lowest: Point | None = None
        target, trial = self._gain * np.linalg.norm(start.residual), start
        for _ in range(steps):
            trial = self._evaluate(self._shifted(point, trial.dm))
            point, cycle = iteration.step(trial, point.effective)
            if problem.objective == "E" and (lowest is None or system.energy_step(lowest, trial) < 0):
                lowest = trial
            if first is None:
                first, target = trial.dm, max(target, self._gain * cycle.residual_norm)
            if cycle.residual_norm < LOOSEST and control:
                length = iteration.damping.length if problem.fractional else 1.0
                experience.growth = max(experience.growth, cycle.residual_norm / control / length)
            # A residual within the loop's tolerance that neither a step nor mixing changes is a soft mode,
            # such as the turning of a half-filled shell. The model has its curvature wrong: leave it alone.
            norms = control, cycle.residual_norm, cycle.control_norm
            soft = max(norms) < min(UNCHANGED * min(norms), problem.tolerance) and not problem.fractional
            control = cycle.control_norm
            # Occupations are so far from linear in F that a mix of distant points promises too much.
            left = max(control, cycle.residual_norm / 3) if problem.fractional else control
            solved = cycle.kind != "energy" and (soft or left <= min(target, LOOSEST))
            if solved:
                break
        assert first is not None
        if not solved and lowest and (found := self._by_minimising(lowest, min(target, LOOSEST))):
            return found
        experience.length = iteration.damping.length
        moved = problem.aufbau and system.distance(trial.dm, first)
        return Solution(self._shifted(point, trial.dm), trial, bool(solved), bool(moved > RESHUFFLED))

    def lower_state(self, solution: Solution) -> Solution | None:
        """The lowest solution found by swapping the HOMO and LUMO of one spin, if any lies lower.

        An occupied orbital lies lower for being occupied, so a state reached by chance can obey the
        aufbau rule and yet be an excited one.
        """
        base, best, lowest = solution.last, None, -LOWER
        for spin in range(len(base.dm)):
            start = self._evaluate(base, swap=spin)
            if self._system.energy_step(base, start) < RELAXATION:
                other = self.solve(start, idempotent=False)
                if other.solved and (energy := self._system.energy_step(base, other.last)) < lowest:
                    best, lowest = replace(other, new_state=True), energy
        return best

    def _by_minimising(self, start: Point, target: float) -> Solution | None:
        """A minimum of the energy that the loop can hold: filling its Fock matrix gives its density back."""
        system, point = self._system, start
        for attempt in range(min(REFILLS, self._experience.minimisations)):
            point, solved = minimise(system, self._point, point, target)
            output = self._shifted(point, point.dm)
            refilled = self._evaluate(output)
            if system.distance(refilled.dm, point.dm) < SAME_STATE:
                return Solution(output, point, solved, True, new_state=attempt > 0)
            point = refilled
            self._experience.minimisations -= 1
        return None

    def _shifted(self, point: Point, dm: np.ndarray) -> Point:
        """With fractional occupations the level shift is a part of the Fock matrix already."""
        return point if self._problem.fractional else point.shifted(self._problem.shift(self._system, dm))

    def _evaluate(self, point: Point, swap: int | None = None) -> Point:
        return self._point(*self._fill(point, swap))

    def _point(self, dm: np.ndarray, offset: float = 0.0) -> Point:
        self.steps += 1
        fock = self._fock(dm)
        if not np.isfinite(fock).all():
            raise NotApplicable("it gave NaN or infinity")
        return replace(self._system.evaluate(fock, dm), energy_offset=offset)
