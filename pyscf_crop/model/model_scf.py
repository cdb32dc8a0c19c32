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
from .free_energy import minimise_free_energy
from .interface import NotApplicable
from .minimise import minimise

DEPTH = 7  # of the inner history, as in PySCF's DIIS
MAX_STEPS = 25  # of mixing; a problem that it suits takes under ten
REFILLS = 2  # minima to try, in search of one that its own Fock matrix fills
METAL_DEPTH, METAL_STEPS = 20, 80  # a metal has about one sloshing mode for each layer of atoms
LOOSEST = 0.03  # a residual that fixes the order of the orbitals, however bad the start
TIGHTEST = 1e-4  # times the loop's tolerance; a start that is exact by symmetry has only rounding left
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
        if self._problem.fractional:
            return self._solve_fractional(start, idempotent)
        system, problem, experience = self._system, self._problem, self._experience
        iteration = self._iteration(start, DEPTH)
        if idempotent:
            own = system.evaluate(start.fock, start.dm)
            iteration.step(replace(own, energy_offset=-system.purification_energy(own)), None)

        first = start.dm if idempotent else None
        lowest: Solution | None = None
        point = start
        target, control = (
            max(self._gain * float(np.linalg.norm(start.residual)), TIGHTEST * problem.tolerance),
            np.inf,
        )
        for _ in range(MAX_STEPS):
            trial = self._evaluate(source := self._shifted(point))
            point, cycle = iteration.step(trial, None)
            if problem.objective and (lowest is None or system.energy_step(lowest.last, trial) < 0):
                lowest = Solution(source, trial, False, True)
            if first is None:
                first, target = trial.dm, max(target, self._gain * cycle.residual_norm)
            if cycle.residual_norm < LOOSEST and control:
                experience.growth = max(experience.growth, cycle.residual_norm / control)
            # A residual within the loop's tolerance that neither a step nor mixing changes is a soft mode,
            # such as the turning of a half-filled shell. The model has its curvature wrong: leave it alone.
            norms = control, cycle.residual_norm, cycle.control_norm
            soft = max(norms) < min(UNCHANGED * min(norms), problem.tolerance)
            control = cycle.control_norm
            if solved := cycle.kind != "energy" and (soft or control <= min(target, LOOSEST)):
                break
        assert first is not None
        if not solved and lowest:
            return self._by_minimising(lowest.last, min(target, LOOSEST)) or lowest
        reshuffled = problem.aufbau and system.distance(trial.dm, first) > RESHUFFLED
        return Solution(self._shifted(point), trial, solved, reshuffled)

    def _solve_fractional(self, start: Point, has_source: bool) -> Solution:
        """The level shift is a part of the Fock matrix here."""
        solution, lowest = self._mix_fractional(start, has_source)
        if solution.solved or not self._experience.minimisations:
            return solution

        def at(source: np.ndarray) -> Point:
            return replace(start, effective=source)

        source = minimise_free_energy(
            self._system,
            lambda source: self._fill(at(source))[0],
            lambda source: self._evaluate(at(source)),
            lowest,
            self._problem.tolerance,
        )
        found, _ = self._mix_fractional(start, has_source, at(source))
        if not found.solved:
            self._experience.minimisations -= 1
            last = self._evaluate(at(source))
            found = Solution(replace(last, effective=source), last, False, False)
        return replace(found, new_state=True)

    def _mix_fractional(
        self, start: Point, has_source: bool, first: Point | None = None
    ) -> tuple[Solution, np.ndarray]:
        """The result, and the F_in with the lowest free energy on the way."""
        experience, iteration = self._experience, self._iteration(start, METAL_DEPTH)
        iteration.damping.length = experience.length

        def size(matrix: np.ndarray) -> float:
            return float(np.linalg.norm(self._system.fock_error(matrix)))

        point = first or (iteration.damping.damped(start) if has_source else start)
        before = None
        lowest: tuple[np.ndarray, Point] | None = None
        for _ in range(METAL_STEPS):
            source, trial = point.effective, self._evaluate(point)
            point, cycle = iteration.step(trial, source)
            if lowest is None or self._system.energy_step(lowest[1], trial) < 0:
                lowest = source, trial
            if before and (moved := size(source - before[0])):
                experience.growth = max(experience.growth, size(trial.fock - before[1]) / moved)
            before = source, trial.fock
            # The model errs in proportion to its correction. Occupations are so far from linear in F that
            # a mix of distant points promises too much, so the last real residual has to be small too.
            target = min(
                self._gain * max(size(point.fock - start.fock), has_source * np.linalg.norm(start.residual)),
                LOOSEST,
            )
            target = max(target, TIGHTEST * self._problem.tolerance)
            if solved := bool(max(cycle.control_norm, cycle.residual_norm / 3) <= target):
                break
        experience.length = min(iteration.damping.length, Experience.length)
        # A last step along the residual would be multiplied by the dielectric constant.
        point = iteration.damping.damped(point, 1 / experience.growth)
        assert lowest is not None
        return Solution(point, trial, solved, False), lowest[0]

    def _iteration(self, start: Point, depth: int) -> Iteration:
        layout = Layout(start.dm.shape, self._system.open_shell, False)
        return Iteration(
            self._system, self._problem, History(Subspace(depth, real=True), layout), "anderson", True
        )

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
            output = self._shifted(point)
            refilled = self._evaluate(output)
            if system.distance(refilled.dm, point.dm) < SAME_STATE:
                return Solution(output, point, solved, True, new_state=attempt > 0)
            point = refilled
            self._experience.minimisations -= 1
        return None

    def _shifted(self, point: Point) -> Point:
        return point.shifted(self._problem.shift(self._system, point.dm))

    def _evaluate(self, point: Point, swap: int | None = None) -> Point:
        return self._point(*self._fill(point, swap))

    def _point(self, dm: np.ndarray, offset: float = 0.0) -> Point:
        self.steps += 1
        fock = self._fock(dm)
        if not np.isfinite(fock).all():
            raise NotApplicable("it gave NaN or infinity")
        return replace(self._system.evaluate(fock, dm), energy_offset=offset)
