"""Tells the user why a run is not converging."""

from collections import deque

import numpy as np

from .system import Point, System

WINDOW = 20  # cycles looked back on; early swaps are normal, so a shorter run says nothing
LATE = 40  # hard runs that do converge have mostly settled by this cycle
SWAP = 0.5  # squared change of the filling when an occupied orbital turns by 30 degrees; a full swap is 2
REPEATED = 3

SWAPPING = (
    "the frontier orbitals keep swapping ({swaps} times in the last {window} cycles), so there may be no "
    "solution with integer aufbau filling. Try smearing (mf = scf.addons.smearing(mf, sigma=0.01)), "
    "fractional occupation (scf.addons.frac_occ(mf)), mf.newton(), or another spin state."
)
STALLED = (
    "the residual has stalled at {norm:.1e} for {window} cycles. Try another initial guess, a finer grid, "
    "a looser conv_tol, or mf.newton()."
)


class Diagnosis:
    """Watches one run, and has at most one thing to say."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._filling: np.ndarray | None = None
        self._swaps: deque[bool] = deque(maxlen=WINDOW)
        self._norms: list[float] = []
        self._said = False

    def observe(self, point: Point, last_cycle: bool, tol: float) -> str | None:
        """The warning that is due after this point, if any."""
        filling = self._system.orthonormal(point.dm) / self._system.capacity(point.dm)
        if self._filling is not None:
            self._swaps.append(bool((abs(filling - self._filling) ** 2).sum(axis=(-2, -1)).max() > SWAP))
        self._filling = filling
        norms = self._norms
        norms.append(float(np.linalg.norm(point.residual)))
        if self._said or len(norms) < (WINDOW // 2 if last_cycle else LATE):
            return None
        message = None
        if sum(self._swaps) >= REPEATED and any(list(self._swaps)[-WINDOW // 2 :]):
            message = SWAPPING.format(swaps=sum(self._swaps), window=len(self._swaps))
        elif last_cycle and len(norms) > WINDOW and min(norms[-WINDOW:]) > max(tol, min(norms[:-WINDOW]) / 2):
            message = STALLED.format(norm=min(norms[-WINDOW:]), window=WINDOW)
        self._said = message is not None
        return message
