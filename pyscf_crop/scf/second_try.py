"""When to give a run up and start it again as PySCF's DIIS, which may reach another state that converges."""

from copy import deepcopy
from typing import Any

import numpy as np

from ..mixing.diagnosis import ASYMMETRIC, CYLINDRICAL
from ..mixing.problem import Problem
from ..mixing.safeguard import NEAR, RISE
from ..mixing.system import Point, System
from .loop import Loop
from .recognise import is_smeared

SETTLED = 0.01  # a residual this share of the symmetry-forbidden elements can no longer remove them
NEEDED = 20  # cycles: what each try gets at least, and what DIIS takes on a hard job that it can solve
WINDOW = 5  # cycles in which a converging run lowers its energy, or its residual
FALLING = 3.0  # by this factor
HIGHER = 1e-3  # Eh; a smaller difference is not worth a warning

DEAD_END = "CROP starts again as plain DIIS, which may end higher: the state that it finds cannot converge."
CIRCLING = "CROP has made no progress in %d cycles, and tries plain DIIS with the cycles that are left."
ENDS_HIGHER = (
    "Plain DIIS is converging %.4f Eh above an energy that CROP reached, but could not converge at. "
    "Smearing or mf.newton() may find that lower state."
)


class SecondTry:
    """Watches one run. `first` is its first point, and that as a trial point unless it was a guess."""

    def __init__(self, system: System, problem: Problem, present: Point, trial: Point | None) -> None:
        self._system, self._problem = system, problem
        self.first = deepcopy((present, trial))
        self.begun = self._warned = False
        self._norms: list[float] = []
        self._energies: list[float] = []
        self._lowest: np.ndarray | None = None  # the matrix that gave the lowest energy

    def observe(self, loop: Loop, present: Point, source: np.ndarray | None, norm: float, log: Any) -> None:
        """`source` is the matrix that gave the `present` point, whose residual has this `norm`."""
        self._norms.append(norm)
        if source is None or loop.energy is None or not self._problem.objective:
            return
        energy = loop.energy - present.energy_offset
        excess = energy - min(self._energies, default=np.inf)
        if excess < 0:
            self._lowest = source
        self._energies.append(energy)
        if self.begun and not self._warned and norm < NEAR and excess > HIGHER:
            self._warned = True
            log.warn(ENDS_HIGHER, excess)

    def is_due(self, mf: Any, loop: Loop, present: Point, uneven_shell: bool, log: Any) -> bool:
        """True at most once, and then it says why."""
        if self.begun:
            return False
        if uneven_shell or self._breaks_symmetry(mf, present):
            self.begun = self._warned = True
            log.warn(DEAD_END + (CYLINDRICAL if uneven_shell else ASYMMETRIC))
        elif self._is_circling(mf, loop):
            self.begun = True
            log.note(CIRCLING, 2 * WINDOW)
        return self.begun

    def last_matrix(self, mf: Any, loop: Loop) -> np.ndarray | None:
        """In the last cycle of a second try that has failed too, the matrix of the lowest energy."""
        failed = self.begun and loop.cycle == mf.max_cycle - 1 and self._norms[-1] > NEAR
        return self._lowest if failed else None

    def _breaks_symmetry(self, mf: Any, present: Point) -> bool:
        """Under smearing the loop's gradient includes the elements that symmetry forbids."""
        if not (self._system.has_symmetry and is_smeared(mf) and len(self._norms) > 1):
            return False
        least = max(3 * self._problem.tolerance, self._norms[-1] / SETTLED)
        return self._system.asymmetry(present.fock) > least

    def _is_circling(self, mf: Any, loop: Loop) -> bool:
        """Half the cycles are gone, and the run is neither near a solution nor nearing one."""
        if loop.token is None or loop.cycle is None or len(self._norms) < 2 * WINDOW:
            return False
        if not max(NEEDED, mf.max_cycle // 2) <= loop.cycle <= mf.max_cycle - NEEDED:
            return False
        earlier, recent = np.split(np.array(self._norms[-2 * WINDOW :]), 2)
        energies = self._energies
        descends = min(energies[-WINDOW:], default=np.inf) < min(energies[:-WINDOW], default=np.inf) - RISE
        return recent.max() > NEAR and FALLING * recent.max() > earlier.max() and not descends
