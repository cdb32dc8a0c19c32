"""The SCF problem of the response model: F = F' + G(D(F) - D'), for a mixed pair (F', D')."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..mixing.history import History, Layout
from ..mixing.iteration import Iteration
from ..mixing.safeguard import Safeguard
from ..mixing.system import Point, System
from ..solvers.subspace import Subspace
from .filling import Filling, fills_by_energy, gradient_tolerance, is_smeared
from .response import NotApplicable

DEPTH = 7  # of the inner history, as in PySCF's DIIS
MAX_STEPS = 40  # enough to leave a saddle point and settle
LOOSEST = 0.03  # a residual that fixes the order of the orbitals, however bad the start
UNCHANGED = 1.1  # within this factor, a residual has no part left that a step amplifies
RESHUFFLED = 0.7  # an orbital that lost this much of its filling has changed places with another
RELAXATION = 0.3  # Eh; relaxing the orbitals cannot win back a dearer swap
LOWER = 2e-3  # Eh; a smaller gain from a swap is within the model's error


@dataclass
class Solution:
    """`point` is the mixed result and `last` the last evaluated one, whose density is a real state."""

    point: Point
    last: Point
    solved: bool
    reshuffled: bool


class ModelSCF:
    """Solved by safeguarded Anderson mixing, to `gain` times the first residual.

    Attributes
    ----------
    steps : int
        Evaluations of the model so far.
    growth : float
        The most that one plain step has multiplied a small residual.
    """

    def __init__(
        self,
        mf: Any,
        system: System,
        fock: Callable[[np.ndarray], np.ndarray],
        present: Point,
        gain: float,
        growth: float,
    ) -> None:
        self._mf, self._system, self._fock, self._gain = mf, system, fock, gain
        self._fill = Filling(mf, system, present.dm)
        self.steps, self.growth = 0, growth

    def solve(self, start: Point, pure: bool) -> Solution:
        """`pure` says that the density of `start` is close to one that the loop could make, so that its
        residual means something."""
        mf, system = self._mf, self._system
        history = History(Subspace(DEPTH, real=True), Layout(start.dm.shape, system.open_shell, False))
        iteration = Iteration(
            system, history, "anderson", Safeguard(system, fills_by_energy(mf)), is_smeared(mf)
        )
        first, control = (start.dm if pure else None), np.inf
        if pure and not is_smeared(mf):
            own = system.evaluate(start.fock, start.dm)
            iteration.step(replace(own, heat=-system.impurity(own)), None)

        point, target = start, self._gain * np.linalg.norm(start.residual)
        for _ in range(MAX_STEPS):
            trial = self._evaluate(point)
            point, cycle = iteration.step(trial, point.effective)
            if first is None:
                first, target = trial.dm, max(target, self._gain * cycle.residual_norm)
            if cycle.residual_norm < LOOSEST and control:
                self.growth = max(self.growth, cycle.residual_norm / control)
            # A residual within the loop's tolerance that neither a step nor mixing changes is a soft mode,
            # such as the turning of a half-filled shell. The model has its curvature wrong: leave it alone.
            norms = control, cycle.residual_norm, cycle.control_norm
            soft = max(norms) < min(UNCHANGED * min(norms), gradient_tolerance(mf))
            control = cycle.control_norm
            solved = cycle.kind != "energy" and (soft or control <= min(target, LOOSEST))
            if solved:
                break
        assert first is not None
        moved = abs(system.occupations(trial.dm - first)).max() / system.capacity(first)
        return Solution(point, trial, bool(solved), bool(moved > RESHUFFLED))

    def lower_state(self, solution: Solution) -> Solution | None:
        """The lowest solution found by swapping the HOMO and LUMO of one spin, if any lies lower.

        An occupied orbital lies lower for being occupied, so a state reached by chance can obey the
        aufbau rule and yet be an excited one.
        """
        base, best, lowest = solution.last, None, -LOWER
        for spin in range(len(base.dm)):
            start = self._evaluate(base, swap=spin)
            if self._system.energy_step(base, start) < RELAXATION:
                other = self.solve(start, pure=False)
                if other.solved and (energy := self._system.energy_step(base, other.last)) < lowest:
                    best, lowest = other, energy
        return best

    def _evaluate(self, point: Point, swap: int | None = None) -> Point:
        self.steps += 1
        dm, heat = self._fill(point, swap)
        fock = self._fock(dm)
        if not np.isfinite(fock).all():
            raise NotApplicable("it gave NaN or infinity")
        return replace(self._system.evaluate(fock, dm), heat=heat)
