"""``stable=True``: going downhill from a saddle point, until the solution is a minimum."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib

from ...mixing.rotations import rotated
from ...mixing.system import Point
from ...model.paths import end_of
from ...model.surface import Surface
from ...states.modes import Mode
from ...support.threads import blas_threads
from ..run import Run
from .analysis import UNDECIDED, Analysis, repeats_exactly, unsupported

RESTARTS = 5  # each lowers the energy; few saddle points need more than two
LOWER = 1e-7  # Eh; a smaller gain is the same solution
SETTLED = 1e-3  # residual to which the model goes downhill; the restarted run does the rest
RESULT = ("converged", "e_tot", "mo_energy", "mo_coeff", "mo_occ")
GAVE_UP = (
    "stable=True gave up: the solution is a saddle point (eigenvalue %.4f Eh), but no lower one converged. "
    "It keeps E = %.12g, %.6f Eh below the first. Try mf.newton() from pyscf_crop.stability(mf).mo_coeff."
)


Converge = Callable[[np.ndarray], Analysis | None]  # runs the SCF from a density; None if it fails


def try_lower(mf: Any, converge: Converge, guess: np.ndarray) -> Analysis | None:
    """Converge from the `guess`, and keep the result only if it is lower. If not, or after an interrupt,
    `mf` is as it was, and None is returned."""
    saved: dict[str, Any] = {name: getattr(mf, name) for name in RESULT} | {
        "scf_summary": dict(mf.scf_summary)
    }
    solvent = dict(vars(mf.with_solvent)) if getattr(mf, "with_solvent", None) else {}
    cycles, has_gained = getattr(mf, "cycles", 0), False
    try:
        analysis = converge(guess)
        has_gained = analysis is not None and mf.e_tot < saved["e_tot"] - LOWER
    finally:
        mf.cycles = cycles + getattr(mf, "cycles", 0)
        if not has_gained:
            mf.set(**saved)
            if solvent:
                vars(mf.with_solvent).update(solvent)
            if mf.chkfile:
                mf.dump_chk(saved)
    return analysis if has_gained else None


def analysis_of(mf: Any, run: Run | None, last: Point | None) -> Analysis | None:
    """For a converged `mf`. The loop's `last` point saves a build, if it can."""
    if unsupported(mf):
        return None
    if run and last and repeats_exactly(mf):
        return Analysis(mf, run.system, last, run.keeper.model)
    return Analysis.of(mf)


def follow_down(mf: Any, analysis: Analysis | None, converge: Converge) -> None:
    """Leave `mf` at a stable solution, or at the lowest one found. `converge` runs it from a density."""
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
        analysis = try_lower(mf, converge, guess)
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
            dm = lowest.dm if system.energy_step(saddle, lowest) < -LOWER else dm
    return system.native(dm)
