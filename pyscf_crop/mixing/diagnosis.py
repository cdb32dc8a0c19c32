"""Tells the user why a run is not converging."""

from collections import deque

import numpy as np

from .system import Point, System

WINDOW = 20  # cycles looked back on; early swaps are normal, so a shorter run says nothing
LATE = 40  # hard runs that do converge have mostly settled by this cycle
SWAP = 0.5  # squared change of the filling when an occupied orbital turns by 30 degrees; a full swap is 2
REPEATED = 3
QUICK = 6  # runs this short are spared the diagonalisation that looks for a swap

SWAPPING = (
    "the frontier orbitals keep swapping (in {swaps} of the last {window} cycles they traded places, or an "
    "empty one lay below an occupied one), so there may be no solution with integer aufbau filling. Try "
    "smearing (mf = scf.addons.smearing(mf, sigma=0.01)), fractional occupation (scf.addons.frac_occ(mf)), "
    "mf.newton(), or another spin state."
)
STALLED = (
    "the residual has stalled at {norm:.1e} for {window} cycles. Try another initial guess, a finer grid, "
    "a looser conv_tol, or mf.newton()."
)


class Diagnosis:
    """Watches one run, and has at most one thing to say. With `aufbau`, the lowest levels are to be full."""

    def __init__(self, system: System, aufbau: bool) -> None:
        self._system, self._aufbau = system, aufbau
        self._filling: np.ndarray | None = None
        self._swaps: deque[bool] = deque(maxlen=WINDOW)
        self._norms: list[float] = []
        self._said = False

    def observe(self, point: Point, last_cycle: bool, tol: float) -> str | None:
        """The warning that is due after this point, if any."""
        norms = self._norms
        norms.append(float(np.linalg.norm(point.residual)))
        if self._said or len(norms) < QUICK:
            return None
        filling = self._system.orthonormal(point.dm) / self._system.capacity(point.dm)
        inverted = self._aufbau and self._is_inverted(point, filling)
        moved = (
            self._filling is not None and (abs(filling - self._filling) ** 2).sum(axis=(-2, -1)).max() > SWAP
        )
        self._swaps.append(bool(moved or inverted))
        self._filling = filling

        # The loop may stop at any cycle now, and its last, plain step will then swap the orbitals.
        doomed = inverted and norms[-1] < 10 * tol
        due = len(norms) >= (WINDOW // 2 if last_cycle else LATE)
        message = None
        if doomed or (due and sum(self._swaps) >= REPEATED and any(list(self._swaps)[-WINDOW // 2 :])):
            message = SWAPPING.format(swaps=sum(self._swaps), window=len(self._swaps))
        elif last_cycle and len(norms) > WINDOW and min(norms[-WINDOW:]) > max(tol, min(norms[:-WINDOW]) / 2):
            message = STALLED.format(norm=min(norms[-WINDOW:]), window=WINDOW)
        self._said = message is not None
        return message

    def _is_inverted(self, point: Point, filling: np.ndarray) -> bool:
        """Whether the point's own Fock matrix has a mostly empty level below a mostly filled one."""
        x = self._system.x
        energies, orbitals = np.linalg.eigh(x.conj().swapaxes(-1, -2) @ point.fock @ x)
        filled = (orbitals.conj() * (filling @ orbitals)).sum(axis=-2).real > 0.5
        return any(
            e[f].max(initial=-np.inf) > e[~f].min(initial=np.inf)
            for e, f in zip(energies, filled, strict=True)
        )
