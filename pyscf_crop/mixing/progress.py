"""The one monitor of a run's progress."""

import numpy as np

PATIENCE = 8  # steps without progress, one default history's worth, before the run forgets what it has seen
SMALLER = 0.7  # a residual under this share of the smallest so far is progress

DESCENDING = (
    "the energy is still falling (by {fall:.1e} Eh in the last {window} cycles), along a flat valley toward "
    "a lower state. Raise max_cycle."
)
STALLED = (
    "the orbital gradient has stalled at {norm:.1e} for {window} cycles. Try another initial guess, "
    "a finer grid, a looser conv_tol, or mf.newton()."
)
CUT_SHORT = "it has used up its cycles. Raise max_cycle, or loosen a tolerance that rounding cannot meet."
WITHOUT_MODEL = " The response model chose this path, and CROPDIIS(precondition=False) takes another."


class Progress:
    """Progress is a smaller residual, or a gain of energy over `least_gain` and over the squared residual,
    which is what chasing noise gains."""

    def __init__(self, least_gain: float) -> None:
        self._least_gain, self._smallest, self._idle = least_gain, np.inf, 0
        self._norms: list[float] = []
        self._gains: list[float] = []

    def has_stalled(self, norm: float, gain: float = 0.0) -> bool:
        """Note a point with a residual of this `norm`, which lies `gain` below the lowest so far."""
        self._norms.append(norm)
        gained = gain > max(self._least_gain, norm**2)
        self._gains.append(gain * gained)
        smaller = norm < SMALLER * self._smallest
        self._idle = 0 if smaller or gained else self._idle + 1
        stalled = self._idle >= PATIENCE
        if smaller or stalled:
            self._smallest, self._idle = norm, 0
        return stalled

    def start_again(self) -> None:
        """The run has gone to another state, whose residuals do not compare with the earlier ones."""
        self._smallest, self._idle = np.inf, 0

    def complaint(self, modelled: bool) -> str:
        """Why a run that has used up its cycles has not converged, and what to try."""
        window = min(PATIENCE, len(self._norms) // 2)
        recent, earlier = self._norms[-window:], self._norms[:-window]
        if earlier and window > 1:
            gains = np.array(self._gains[-window:])
            if np.count_nonzero(gains) >= window / 2:
                return DESCENDING.format(fall=gains.sum(), window=window)
            if min(recent) > SMALLER * min(earlier):
                return STALLED.format(norm=min(recent) / np.sqrt(2), window=window) + WITHOUT_MODEL * modelled
        return CUT_SHORT
