"""The wide search of ``lowest=True`` and `solutions`: hop, converge the best state, and go on from there."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import lib

from ...states.margins import MISPLACED, TURNED
from ...states.search import Minimum
from ..pyscf_loop.recognise import has_known_occupations, is_spinor
from .analysis import Analysis, unsupported
from .saddle_points import TryLower
from .survey import Candidate, Survey

ROUNDS = 4  # of searches; each but the last has found a lower solution
CHECKED = 4  # states that get a real build after one search
WINDOW = 0.05  # Eh above the lowest, up to which it follows states; 1.4 eV
FOUND = (
    "The wide search has found %d state(s) in the model from %d starts, and checked %d with real builds. %s "
    "No search can prove that a solution is the lowest."
)
NOT_CONVERGED = "%s has found a state near E = %.6f, but could not converge it. Raise max_cycle."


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


@dataclass
class WideSearch:
    """Its options are those of `solutions`. It is called by this `name` in messages.

    Unless it `lists_states`, it needs only the lowest one.

    Attributes
    ----------
    survey : Survey
        The last one, which is about the lowest solution.
    """

    name: str = "lowest=True"
    window: float = WINDOW
    effort: float = 1.0
    seed: int = 0
    progress: bool = True
    lists_states: bool = False
    survey: Survey | None = None

    def go_to_lowest(self, mf: Any, analysis: Analysis, try_lower: TryLower) -> Analysis:
        """Leave the converged `mf` at the lowest solution found, and return the analysis of that."""
        log, random, first, checked = lib.logger.new_logger(mf), np.random.default_rng(self.seed), mf.e_tot, 0
        for rounds_left in reversed(range(ROUNDS)):
            analysis = self._with_model(mf, analysis)
            survey = Survey(analysis, mf.e_tot, max(self.window, WINDOW), random)
            survey.explore(
                self.survey, self.effort / (2 if self.survey else 1), self.progress, self.lists_states
            )
            self.survey, search = survey, survey.search
            others = [state for state in search.minima if state is not search.first]
            built = _built(survey, others[:CHECKED], mf.e_tot)
            checked += len(built)
            if analysis.guard.failed:
                log.warn("%s has not finished its search, since the response model has failed.", self.name)
            if not (rounds_left and built and built[0].energy < mf.e_tot - TURNED):
                break
            survey.free_model()  # before the next is built
            if (lower := try_lower(built[0].dm)) is None:
                log.warn(NOT_CONVERGED, self.name, built[0].energy)
                return self._with_model(mf, analysis)
            analysis = lower
        gain = first - mf.e_tot
        outcome = f"It has gained {gain:.6f} Eh." if gain else "It has kept the run's solution."
        log.note(FOUND, len(search.minima), search.starts, checked, outcome)
        return analysis

    @property
    def gap(self) -> float:
        """How far above the solution the model puts the next state, if it has seen one."""
        assert self.survey is not None
        search = self.survey.search
        return next((max(state.energy, 0.0) for state in search.minima if state is not search.first), np.inf)

    def _with_model(self, mf: Any, analysis: Analysis) -> Analysis:
        """A run may have had no model, or have dropped it."""
        if analysis.model is None:
            analysis = Analysis.of(mf, summary=analysis.summary)
        if analysis.model is None:
            raise NotImplementedError(
                f"{self.name} searches in the response model, and this calculation has none. The log gives "
                "the reason at verbose = 4. The solution that was converged first is kept"
            )
        return analysis


def _built(survey: Survey, states: list[Minimum], energy: float) -> list[Candidate]:
    """Make a real build for each of the `states` that may lie below this `energy`, and sort the results.

    A state is passed over if the model puts it clearly above one that has been built already.
    """
    built: list[Candidate] = []
    for state in states:
        if energy + state.energy < min([energy - TURNED, *(one.energy for one in built)]) + MISPLACED / 2:
            built.append(survey.checked(survey.candidate(state)))
    return sorted(built, key=lambda one: one.energy)
