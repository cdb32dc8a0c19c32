"""The wide search about a converged solution, and the real builds that check what the model has found."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ...mixing.system import Point
from ...mixing.trust import TrustRegion
from ...model.surface import Surface
from ...states.exploration import explore_widely
from ...states.orientation import Orientation
from ...states.search import Minimum, Search
from ...states.spins import Atoms
from ...support.threads import blas_threads
from ..pyscf_loop.loop_state import LoopState, Request
from ..pyscf_loop.occupations import Occupations
from ..pyscf_loop.recognise import problem_of
from ..solve.steps.minimum import minimum_step
from .analysis import Analysis

LONG = 5  # seconds, after which a search shows its progress


@dataclass(frozen=True)
class Candidate:
    """A density to converge from, in PySCF's layout, and the total `energy` that is expected of that."""

    dm: np.ndarray
    energy: float


class Survey:
    """Of the solution under this `analysis`, whose total `energy` is given. It must have a model.

    Attributes
    ----------
    search : Search
        Its ``first`` state is the solution itself.
    """

    def __init__(self, analysis: Analysis, energy: float, window: float, random: np.random.Generator) -> None:
        self._analysis, self._energy, mf, system = analysis, energy, analysis.mf, analysis.system
        problem = problem_of(mf, LoopState(request=Request(thorough=True)), system, guarded=True)
        self._fill = Occupations(mf, system, problem, analysis.point.dm)
        atoms, surface = Atoms(mf.mol, system), Surface(system, analysis.point, analysis.model)
        self.search = Search(surface, self._fill, analysis.point, problem, random, window, atoms)

    def explore(self, earlier: "Survey | None", effort: float, progress: bool, lists_states: bool) -> None:
        """Go on from an `earlier` survey, if any. If the model fails, the states so far remain."""
        with self._analysis.guard, blas_threads(self._analysis.system.shape[-1]):
            if earlier:
                self.search.take_over(earlier.search)
            bar: Any = {"desc": "Searching for states", "unit": "hop", "delay": LONG, "leave": False}
            for _ in tqdm(
                explore_widely(self.search, effort, lists_states), disable=None if progress else True, **bar
            ):
                pass

    def free_model(self) -> None:
        """The states remain, but they can no longer be relaxed."""
        self._analysis.model = None
        del self.search.surface

    def candidate(self, state: Minimum) -> Candidate:
        """By the model alone. An open shell gets the grid's mirror planes, if it can have them."""
        analysis, system = self._analysis, self._analysis.system
        with analysis.guard, blas_threads(system.shape[-1]):
            if analysis.model and analysis.model.has_functional and np.isrealobj(state.point.dm):
                surface = Surface(system, analysis.point, analysis.model)
                search = Search(surface, self._fill, state.point, self._fill.problem)
                state = search.placed(state, Orientation.of(analysis.mf, system, analysis.h1e))
        return Candidate(system.native(state.point.dm), self._energy + state.energy)

    def checked(self, candidate: Candidate) -> Candidate:
        """After one real build, and the model's step from there. Its energy is then good to about 0.1 mEh."""
        analysis, system = self._analysis, self._analysis.system
        point: Point = analysis.real_point(system.blocks(candidate.dm))
        assert point.energy is not None
        with analysis.guard, blas_threads(system.shape[-1]):
            region = TrustRegion.about(system, self._fill.problem, point)
            step = minimum_step(Surface(system, point, analysis.model), region, self._fill)
            return Candidate(system.native(step.point.dm), point.energy + step.predicted)
        return replace(candidate, energy=point.energy)
