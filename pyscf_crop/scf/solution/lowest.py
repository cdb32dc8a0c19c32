"""``lowest=True``: search widely, converge the best state with real builds, and search again from there."""

from typing import Any

import numpy as np
from pyscf import lib

from ...states.search import Minimum
from ...states.wide_search import HOPS
from ..pyscf_loop.recognise import has_known_occupations, is_spinor
from .analysis import Analysis, unsupported
from .saddle_points import TryLower
from .survey import Candidate, Survey

ROUNDS = 4  # of searches; each but the last has found a lower solution
CHECKED = 4  # states that get a real build after one search
MISPLACED = 0.003  # Eh; the model's usual error in the energy of another state
LOWER = 1e-4  # Eh; a smaller gain comes of turning an open shell on the grid
FOUND = (
    "The wide search of lowest=True has found %d state(s) in the model, and checked %d with real builds. %s "
    "No search can prove that a solution is the lowest."
)
NOT_CONVERGED = "lowest=True has found a state near E = %.6f, but could not converge it. Raise max_cycle."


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


def go_to_lowest(mf: Any, analysis: Analysis, try_lower: TryLower) -> tuple[Analysis | None, float]:
    """Leave the converged `mf` at the lowest solution found.

    Returns the analysis of that, and how far above it the model puts the next state, if it has seen one.
    """
    log, random, first = lib.logger.new_logger(mf), np.random.default_rng(0), mf.e_tot
    present, seen, checked = with_model(mf, analysis), 0, 0
    require_model(present, "lowest=True")
    for number in range(ROUNDS):
        survey = Survey(present, mf.e_tot)
        survey.search(HOPS if number == 0 else HOPS // 2, 0.0, random, mf.verbose >= lib.logger.NOTE)
        others = [state for state in survey.minima if state is not survey.own]
        built = _built(survey, others[:CHECKED], mf.e_tot)
        seen, checked = max(seen, len(survey.minima)), checked + len(built)
        if present.guard.failed:
            log.warn("lowest=True has not finished its search, since the response model has failed.")
        if not built or built[0].energy > mf.e_tot - LOWER:
            break
        present.model = None  # frees it before the next is built
        lower = try_lower(built[0].dm)
        present = with_model(mf, lower or present)
        if lower is None:
            log.warn(NOT_CONVERGED, built[0].energy)
            break
    gain = first - mf.e_tot
    log.note(
        FOUND, seen, checked, f"It has gained {gain:.6f} Eh." if gain else "It has kept the run's solution."
    )
    return present, max(others[0].energy, 0.0) if others else np.inf


def with_model(mf: Any, analysis: Analysis) -> Analysis:
    """A run may have had no model, or have dropped it."""
    return analysis if analysis.model else Analysis.of(mf, summary=analysis.summary)


def _built(survey: Survey, states: list[Minimum], energy: float) -> list[Candidate]:
    """Make a real build for each of the `states` that may lie below this `energy`, and sort the results.

    A state is passed over if the model puts it clearly above one that has been built already.
    """
    built: list[Candidate] = []
    for state in states:
        if energy + state.energy < min([energy - LOWER, *(one.energy for one in built)]) + MISPLACED:
            built.append(survey.checked(survey.candidate(state)))
    return sorted(built, key=lambda one: one.energy)
