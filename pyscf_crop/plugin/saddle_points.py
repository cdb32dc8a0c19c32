"""What `accelerate` does about saddle points: it warns of them, or with ``stable=True`` goes downhill."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib

from ..mixing.rotations import Orbitals, rotated
from ..mixing.system import Point
from ..model.interface import Method
from ..model.minimise import minimise
from ..model.terms import Terms
from ..response.stability import UNDECIDED, unsupported
from ..scf.analysis import Analysis
from ..scf.driver import Run
from ..scf.recognise import screening_noise
from ..states.modes import MODEL_ERROR, Mode
from ..support.threads import blas_threads

RESTARTS = 5  # each lowers the energy; few saddle points need more than two
ROUTINE = {"", "control residual parted"}  # what the safeguard does in any run
LOWER = 1e-7  # Eh; a smaller gain is the same solution
SETTLED = 1e-3  # residual to which the model goes downhill; the restarted run does the rest
TIGHT = 1e-12  # screening whose error, summed over a run's increments, leaves a finite difference unharmed
RESULT = ("converged", "e_tot", "mo_energy", "mo_coeff", "mo_occ")
SADDLE = (
    "This SCF solution is a saddle point (orbital Hessian eigenvalue %.3f Eh or less), so a lower one "
    "exists. accelerate(mf, stable=True) goes on to it."
)
GAVE_UP = (
    "stable=True gave up: the solution is a saddle point (eigenvalue %.4f Eh), but no lower one converged. "
    "It keeps E = %.12g, %.6f Eh below the first. Try mf.newton() from pyscf_crop.stability(mf).mo_coeff."
)


def analysis_of(mf: Any, run: Run | None, last: Point | None) -> Analysis | None:
    """For a converged `mf`. The loop's `last` point saves a build, if it can."""
    if unsupported(mf):
        return None
    if run and last and _repeats_exactly(mf):
        return Analysis(mf, run.system, last, run.modelling.model)
    return Analysis.of(mf)


def warn_of_saddle(mf: Any, run: Run, last: Point) -> None:
    """After a run that gave cause for doubt, look in the model. Real builds must bear out what it finds."""
    if run.modelling.model is None or not run.problem.minimises or unsupported(mf):
        return
    system, point = run.system, last
    acted = any(set(cycle.safeguard.split(", ")) - ROUTINE for cycle in run.record)
    if not acted and system.capacity(point.dm) == 2:
        orbitals = Orbitals(system, point)
        if orbitals.gaps[orbitals.steps > 0].min(initial=np.inf) > 2 * Method.of(mf).wide_gap:
            return
    analysis = Analysis(mf, system, point, run.modelling.model)
    if (search := analysis.search()).proposed and search.proposed.values[0] < -2 * MODEL_ERROR:
        if not _repeats_exactly(mf):
            analysis.rebuild()
        if (value := search.upper_bound()) < -MODEL_ERROR:
            lib.logger.warn(mf, SADDLE, value)


def follow_down(
    mf: Any, analysis: Analysis | None, converge: Callable[[np.ndarray], Analysis | None]
) -> None:
    """Leave `mf` at a stable solution, or at the lowest one found. `converge` runs it from a density."""
    log = lib.logger.new_logger(mf)
    if analysis is None:
        if mf.converged:
            log.warn("stable=True has not checked this solution: %s", unsupported(mf) or "its state is held")
        return
    first, cycles = mf.e_tot, getattr(mf, "cycles", 0)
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
        saved = {name: getattr(mf, name) for name in RESULT}
        saved["scf_summary"] = dict(mf.scf_summary)
        solvent = dict(vars(mf.with_solvent)) if getattr(mf, "with_solvent", None) else {}
        guess, analysis = _downhill(analysis, mode), None  # frees the model before the next is built
        analysis = converge(guess)
        mf.cycles = cycles = cycles + getattr(mf, "cycles", 0)
        if analysis is None or mf.e_tot > saved["e_tot"] - LOWER:
            mf.set(**saved)
            if solvent:
                vars(mf.with_solvent).update(solvent)
            if mf.chkfile:
                mf.dump_chk(saved)
            break
    log.warn(GAVE_UP, mode.eigenvalue, mf.e_tot, first - mf.e_tot)


def _repeats_exactly(mf: Any) -> bool:
    """Whether the loop's last Fock matrix can be the base of a finite difference."""
    return Terms.of(mf).steady and (mf.direct_scf_tol <= TIGHT or not screening_noise(mf))


def _downhill(analysis: Analysis, mode: Mode) -> np.ndarray:
    """The lower of the model's minima on the two sides of the saddle; without one, a step along the mode."""
    system, saddle = analysis.system, analysis.point
    starts = [rotated(system, saddle.dm, sign * mode.rotation) for sign in (1, -1)]
    dm = starts[0]
    if analysis.model is not None:
        with analysis.guard, blas_threads(system.shape[-1]):
            response = analysis.model.about(saddle.dm)

            def evaluate(density: np.ndarray) -> Point:
                return system.evaluate(saddle.fock + response(density), density)

            minima = [minimise(system, evaluate, evaluate(dm), SETTLED, analysis.model)[0] for dm in starts]
            lowest = min(minima, key=lambda point: system.energy_step(saddle, point))
            dm = lowest.dm if system.energy_step(saddle, lowest) < -LOWER else dm
    return system.native(dm)
