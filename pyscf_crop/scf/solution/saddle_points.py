"""``stable=True``: going downhill from a saddle point, until the solution is a minimum."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib

from ...mixing.rotations import rotated
from ...model.paths import end_of
from ...model.surface import Surface
from ...states.margins import SAME_SOLUTION
from ...states.modes import Mode
from ...support.threads import blas_threads
from .analysis import UNDECIDED, Analysis, unsupported

RESTARTS = 5  # each lowers the energy; few saddle points need more than two
SETTLED = 1e-3  # residual to which the model goes downhill; the restarted run does the rest
GAVE_UP = (
    "stable=True gave up: the solution is a saddle point (eigenvalue %.4f Eh), but no lower one converged. "
    "It keeps E = %.12g, %.6f Eh below the first. Try mf.newton() from pyscf_crop.stability(mf).mo_coeff."
)


# Runs the SCF from a density, and keeps the result only if it has converged and is lower. Else it gives None.
TryLower = Callable[[np.ndarray], Analysis | None]


def follow_down(mf: Any, analysis: Analysis | None, try_lower: TryLower) -> None:
    """Leave `mf` at a stable solution, or at the lowest one found."""
    log = lib.logger.new_logger(mf)
    if analysis is None:
        if mf.converged:
            log.warn(
                "stable=True has not checked this solution: %s",
                unsupported(mf) or "it is a Delta-SCF state, which need be no minimum",
            )
        return
    first = mf.e_tot
    for attempt in range(RESTARTS + 1):
        mode = analysis.decide(analysis.search())
        if not (mode.negative or mode.converged):
            log.warn(UNDECIDED, mode.eigenvalue)
            return
        if mode.stable:
            gain = f", {first - mf.e_tot:.6f} Eh below the first" if attempt else ""
            log.note("The SCF solution is stable (lowest eigenvalue %.4f Eh)%s", mode.eigenvalue, gain)
            return
        if attempt == RESTARTS:
            break
        guess, analysis.model = _downhill(analysis, mode), None  # frees the model before the next is built
        analysis = try_lower(guess)
        if analysis is None:
            break
    log.warn(GAVE_UP, mode.eigenvalue, mf.e_tot, first - mf.e_tot)


def _downhill(analysis: Analysis, mode: Mode) -> np.ndarray:
    """The lower of the model's minima on the two sides of the saddle; without one, a step along the mode."""
    system, saddle = analysis.system, analysis.point
    starts = [rotated(system, saddle.dm, sign * mode.rotation) for sign in (1, -1)]
    dm = starts[0]
    if analysis.model is not None:
        with analysis.guard, blas_threads(system.shape[-1]):
            surface = Surface(system, saddle, analysis.model)
            minima = [end_of(surface.downhill_from(start), start, SETTLED) for start in map(surface, starts)]
            lowest = min(minima, key=lambda point: system.energy_step(saddle, point))
            dm = lowest.dm if system.energy_step(saddle, lowest) < -SAME_SOLUTION else dm
    return system.native(dm)
