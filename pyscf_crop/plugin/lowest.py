"""``lowest=True``: search widely, converge the best state with real builds, and search again from there."""

from typing import Any

import numpy as np
from pyscf import lib

from ..scf.analysis import Analysis, unsupported
from ..scf.recognise import has_known_occupations, is_spinor
from ..scf.survey import Candidate, Survey
from ..states.wide_search import HOPS
from .saddle_points import Converge, try_lower

ROUNDS = 4  # of searches; each but the last has found a lower solution
CHECKED = 4  # states that get a real build after one search
MISPLACED = 0.003  # Eh; the model's usual error in the energy of another state
LOWER = 1e-4  # Eh; a smaller gain comes of turning an open shell on the grid
FOUND = (
    "lowest=True has seen %d states in the model, and checked %d with real builds. %s No search can prove "
    "that a solution is the lowest."
)


def require_searchable(mf: Any, name: str) -> None:
    """Raise unless the search for states covers this kind of calculation."""
    reason = unsupported(mf, with_occupations=False)
    if hasattr(mf, "undo_soscf"):
        reason = "a second-order (newton) solver, which it cannot restart"
    elif not (reason or has_known_occupations(mf)):
        reason = "a rule of your own for the occupations, such as mom_occ or frac_occ, which fixes the state"
    elif is_spinor(mf):
        reason = "j-adapted spinors; use GHF or GKS with x2c1e()"
    if reason:
        raise NotImplementedError(f"{name} does not cover {reason}")


def require_model(analysis: Analysis, name: str) -> None:
    if analysis.model is None:
        raise NotImplementedError(
            f"{name} searches in the response model, and this calculation has none. The log gives the "
            "reason at verbose = 4. The solution that was converged first is kept"
        )


def go_to_lowest(mf: Any, analysis: Analysis, converge: Converge) -> tuple[Analysis | None, float]:
    """Leave the converged `mf` at the lowest solution found.

    Returns the analysis of that, and how far above it the model puts the next state, if it has seen one.
    """
    log, random, first = lib.logger.new_logger(mf), np.random.default_rng(0), mf.e_tot
    seen = checked = 0
    gap, present = np.inf, analysis if analysis.model else Analysis.of(mf)
    require_model(present, "lowest=True")
    for number in range(ROUNDS):
        survey = Survey(present, mf.e_tot)
        survey.search(HOPS if number == 0 else HOPS // 2, 0.0, random, progress=mf.verbose >= lib.logger.NOTE)
        others = [state for state in survey.minima if state is not survey.own]
        seen, gap = max(seen, len(survey.minima)), others[0].energy if others else np.inf
        best = Candidate(np.zeros(0), mf.e_tot - LOWER)
        for state in others[:CHECKED]:
            if mf.e_tot + state.energy < best.energy + MISPLACED:
                best = min(best, survey.checked(survey.candidate(state)), key=lambda one: one.energy)
                checked += 1
        if not best.dm.size:
            break
        present.model = None  # frees it before the next is built
        lower = try_lower(mf, converge, best.dm)
        if lower is None:
            log.warn(
                "lowest=True could not converge a state that lies near E = %.6f. Raise max_cycle.",
                best.energy,
            )
        present = lower if lower and lower.model else Analysis.of(mf)
        if lower is None:
            break
    gain = (
        f"The lowest lies {first - mf.e_tot:.6f} Eh below the first."
        if mf.e_tot < first
        else "The first is the lowest."
    )
    log.note(FOUND, seen, checked, gain)
    return present, max(gap, 0.0)
