"""Tells the user why a run is not converging."""

from collections import deque

import numpy as np

from .problem import Problem
from .safeguard import FALL
from .system import Point, System, adjoint

WINDOW = 20  # cycles looked back on; early swaps are normal, so a shorter run says nothing
LATE = 40  # hard runs that do converge have mostly settled by this cycle
SWAP = 0.5  # squared change of the density when an occupied orbital turns by 30 degrees; a full swap is 2
REPEATED = 3
QUICK = 6  # runs this short are spared the diagonalisation that looks for a swap

SWAPPING = (
    "the frontier orbitals keep swapping (in {swaps} of the last {window} cycles they traded places, or an "
    "empty one lay below an occupied one), so there may be no solution with integer aufbau filling. Try "
    "smearing (mf = scf.addons.smearing(mf, sigma=0.01)), fractional occupation (scf.addons.frac_occ(mf)), "
    "mf.newton(), or another spin state."
)
DESCENDING = (
    "the energy is still falling (by {fall:.1e} Eh in the last {window} cycles), along a flat valley toward "
    "a lower state. Raise max_cycle, or go on from here with mf.newton()."
)
STALLED = (
    "the residual has stalled at {norm:.1e} for {window} cycles. Try another initial guess, a finer grid, "
    "a looser conv_tol, or mf.newton()."
)
UNDONE = (
    "the loop met its tolerances, but PySCF's last, unmixed step (conv_check) undid that. Either the gap is "
    "very small, and a smaller conv_tol_grad helps; or a level shift held a state that is not filled by "
    "aufbau, which needs conv_check = False."
)
CYLINDRICAL = (
    " In the groups Dooh and Coov, PySCF makes x and y orbitals alike, so an unevenly filled pi or delta "
    "shell cannot converge: build the molecule with symmetry='D2h' or 'C2v'."
)
ASYMMETRIC = (
    " Its unevenly filled shell breaks the point group, and under smearing PySCF counts that in the "
    "gradient: build the molecule with symmetry='D2h', 'C2v' or False."
)
WITHOUT_MODEL = " The response model chose this path, and CROPDIIS(precondition=False) takes another."


class Diagnosis:
    """Watches one run, and has at most one thing to say."""

    def __init__(self, system: System, problem: Problem) -> None:
        self._system, self._problem = system, problem
        self._last: Point | None = None
        self._density: np.ndarray | None = None
        self._swaps: deque[bool] = deque(maxlen=WINDOW)
        self._norms: list[float] = []
        self._energies = [0.0]
        self._said = False

    def observe(self, point: Point, norm: float, last_cycle: bool, modelled: bool) -> str | None:
        """The warning that is due after this point, whose residual has this `norm`, if any."""
        norms, system = self._norms, self._system
        norms.append(norm)
        if self._said or len(norms) < QUICK:
            return None
        density = system.orthonormal(point.dm) / system.capacity(point.dm)
        inverted = self._problem.aufbau and self._is_inverted(point, density)
        moved = self._density is not None and (abs(density - self._density) ** 2).sum((-2, -1)).max() > SWAP
        self._swaps.append(bool((moved or inverted) and not self._problem.fractional))
        if self._last is not None and self._problem.objective:
            self._energies.append(self._energies[-1] + system.energy_step(self._last, point))
        self._last, self._density = point.copy(), density

        # The loop may stop at any cycle now, and its last, plain step will then swap the orbitals.
        about_to_swap = inverted and norm < 10 * self._problem.tolerance
        message = self._swapping() if about_to_swap else self._cause(last_cycle, modelled)
        self._said = message is not None
        return message

    def after_extra_cycle(self) -> str | None:
        """The warning for a run that stopped early, and yet is not converged."""
        return None if self._said else UNDONE

    def _cause(self, last_cycle: bool, modelled: bool) -> str | None:
        norms, recent = self._norms, WINDOW // 2
        if len(norms) < (recent if last_cycle else LATE):
            return None
        lows = np.minimum.accumulate(self._energies)[-recent - 1 :]
        # Runs that swap also reach a new low now and then, but not in most cycles.
        if (np.diff(lows) < -FALL / recent).sum() > recent / 2 and lows[0] - lows[-1] > FALL:
            return DESCENDING.format(fall=lows[0] - lows[-1], window=len(lows) - 1) if last_cycle else None
        if sum(self._swaps) >= REPEATED and any(list(self._swaps)[-recent:]):
            return self._swapping() + WITHOUT_MODEL * modelled
        if last_cycle and len(norms) > WINDOW:
            smallest = min(norms[-WINDOW:])
            if smallest > max(self._problem.tolerance, min(norms[:-WINDOW]) / 2):
                advice = CYLINDRICAL if self._problem.cylindrical else WITHOUT_MODEL * modelled
                return STALLED.format(norm=smallest, window=WINDOW) + advice
        return None

    def _swapping(self) -> str:
        return SWAPPING.format(swaps=sum(self._swaps), window=len(self._swaps))

    def _is_inverted(self, point: Point, density: np.ndarray) -> bool:
        """Whether the point's own Fock matrix has a mostly empty level below a mostly filled one."""
        x = self._system.x
        energies, orbitals = np.linalg.eigh(adjoint(x) @ point.fock @ x)
        filled = (orbitals.conj() * (density @ orbitals)).sum(axis=-2).real > 0.5
        present = np.linalg.norm(x @ orbitals, axis=-2) > 1e-6  # not the padding of a k-point's X
        return any(
            e[f].max(initial=-np.inf) > e[p & ~f].min(initial=np.inf)
            for e, f, p in zip(energies, filled, present, strict=True)
        )
