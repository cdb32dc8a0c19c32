"""When a run searches for other states, and by which moves. The search itself is in `states/`.

Other states are considered at two moments. If the first step ends with an empty level below an occupied one,
the lowest levels are filled again, as PySCF's loop would do. Later, once a real build lies near a minimum,
the model about it is accurate enough to compare states. If the state is in doubt, a search is then made. It
is repeated only if the run has since gone to a state that has not been searched.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...mixing.problem import Problem
from ...mixing.rotations import Orbitals
from ...mixing.system import SAME_STATE, Point
from ...mixing.trust import TrustRegion
from ...model.molecule.free_rotations import orthonormal_free_rotations
from ...model.self_consistent import end_of_diis
from ...model.surface import Surface
from ...states.artefacts import lowest_true_state
from ...states.equivalent_atoms import EquivalentAtoms
from ...states.exploration import explore_briefly
from ...states.margins import ON_GRID
from ...states.moves import Frontier
from ...states.orientation import Orientation
from ...states.rules import may_have_open_d_or_f_shell
from ...states.search import Minimum, Search, has_few_minima, is_closed_shell
from ...states.spins import Atoms
from ..pyscf_loop.occupations import Occupations
from .context import Context
from .steps.smearing import smearing_step
from .steps.stationary import nearest_solution
from .steps.step import Step
from .workspace import Workspace

SETTLED = 0.01  # Eh; a real point that the model puts no further above its minimum is near it
SEARCHES = 3  # in one run


class StateChoice:
    """What one run has seen of other states. docs/states.md has a table of which search is made when."""

    def __init__(self, workspace: Workspace, problem: Problem) -> None:
        self._workspace, self._system, self._problem = workspace, workspace.system, problem
        self._start: Any = None  # the first density that DIIS would have
        self._searched: list[np.ndarray] = []  # the densities of the minima that have been seen
        self._had_small_gap = False  # at the end of any step
        self._searches_left = (
            0 if problem.fractional and (problem.periodic or not problem.seeks_lowest) else SEARCHES
        )

    def note_start(self, point: Point) -> None:
        if self._start is None:
            self._start = point.dm

    def after_first_step(self, context: Context, fill: Occupations, centre: Point, step: Step) -> Step:
        """The `step` from the `centre`, or the one to a lower minimum that refilling its levels leads to."""
        orientation = self._orientation(context)
        if not step.solved or (step.aufbau and orientation is None):
            return step

        def look(surface: Surface) -> Step:
            if self._problem.fractional:
                return self._placed_under_smearing(surface, fill, step, orientation)
            search = Search(surface, fill.with_shift, step.point, self._problem)
            search.refill()
            best = search.placed(search.lowest, orientation)
            return step if best is search.first else _step_to(surface, fill, best)

        return self._workspace.keeper.on_surface(look, centre, shift=fill.shift_in_problem)

    def is_among_close_states(self, mol: Any, surface: Surface, step: Step) -> bool:
        """Whether the `step` goes to an open shell with a small gap or a low excitation, and many minima."""
        system, dm = self._system, step.point.dm
        if is_closed_shell(system, self._problem, dm):
            return False
        if (
            step.solved
            and system.shape[-1] == mol.nao
            and has_few_minima(surface, self._problem, Atoms(mol, system), dm)
        ):
            return False
        if not (step.solved and step.aufbau) or step.gap < self._problem.wide_gap:
            return True
        assert surface.model is not None
        orbitals = Orbitals(self._system, step.point)
        return Frontier(self._system, step.point, orbitals, surface.model).low_excitations > 0

    def is_due(self, step: Step) -> bool:
        """Whether the state that this local `step` goes to calls for a search now."""
        self._had_small_gap |= step.gap < self._problem.wide_gap
        if not self._searches_left or step.predicted < -SETTLED or not self._is_in_doubt(step):
            return False
        return all(self._system.distance(step.point.dm, dm) > SAME_STATE for dm in self._searched)

    def other_states(self, context: Context, fill: Occupations, centre: Point, step: Step) -> list[Step]:
        """The steps to the states that the model prefers to that of the `step`, the best first."""
        self._searches_left -= 1
        self._searched.append(step.point.dm)
        look = self._look_under_smearing if self._problem.fractional else self._look
        others = self._workspace.keeper.on_surface(
            partial(look, context, fill, step), centre, shift=fill.shift_in_problem
        )
        # Without a point group, rotations lead from a state that is taken to the terms around it. With one,
        # only swaps do, so that state needs a search of its own, in the model about its own real build.
        if not (self._may_hop and self._system.has_symmetry and self._problem.free_occupations):
            self._searched += [other.point.dm for other in others]
        return others

    def _look(self, context: Context, fill: Occupations, step: Step, surface: Surface) -> list[Step]:
        mf, system, request, findings = (
            context.call.mf,
            self._system,
            context.loop.request,
            self._workspace.findings,
        )
        atoms = Atoms(mf.mol, system) if system.shape[-1] == mf.mol.nao else None
        explores = bool(surface.model and self._may_hop)
        free = orthonormal_free_rotations(mf, context.call.h1e, system.x[0]) if explores else []
        search = Search(surface, fill.with_shift, step.point, self._problem, atoms=atoms, free_rotations=free)
        if surface.model and self._has_left_start(step):
            search.follow_diis(surface(self._start))
        search.refill()
        if explores:
            explore_briefly(search, not request.is_searched, self._has_left_start(step))
            if not request.is_searched:
                findings.gap = search.minima[1].energy - search.lowest.energy if search.minima[1:] else np.inf
            findings.is_examined = not self._problem.keeps_spins_equal
        if (
            explores
            and not request.thorough
            and (state := self._instead_of_artefact(mf.mol, search, not request.is_searched))
        ):
            findings.artefact, self._searches_left = search.lowest.point.dm, 0
            return [replace(_step_to(surface, fill, state), predicted=state.energy, is_held=True)]
        lower = search.lower_than_first()
        orientation = self._orientation(context) if lower else None
        return [_step_to(surface, fill, search.placed(state, orientation)) for state in lower]

    def _instead_of_artefact(self, mol: Any, search: Search, may_hop: bool) -> Minimum | None:
        """The state that rule 3 takes in place of the lowest, if that is an artefact."""
        if may_have_open_d_or_f_shell(mol):
            return None
        if not (atoms := EquivalentAtoms(mol, self._system.overlap[0])):
            return None
        settle = partial(nearest_solution, search.surface, problem=self._problem, scale=1.0)
        return lowest_true_state(search, atoms, search.surface(self._start), settle, may_hop)

    def _look_under_smearing(
        self, context: Context, fill: Occupations, step: Step, surface: Surface
    ) -> list[Step]:
        """Smeared occupations follow the levels, so one hop is to where DIIS would go. If the spins have
        become equal, which only rounding could undo, another begins with their levels apart."""
        if surface.model is None:
            return []
        sources = [end_of_diis(surface, fill, surface(self._start))[0].effective]
        if self._has_lost_spin(step):
            signs = np.sign(context.call.mf.mol.spin) * np.reshape([-1, 1], (2, 1, 1, 1))
            sources.append(step.point.effective + signs * self._problem.wide_gap / 2 * self._system.overlap)
        ends = [self._smeared_from(surface, fill, source) for source in sources]
        other = min(ends, key=lambda end: end.predicted)
        if other.predicted > step.predicted - ON_GRID:
            return []
        return [self._placed_under_smearing(surface, fill, other, self._orientation(context))]

    def _placed_under_smearing(
        self, surface: Surface, fill: Occupations, step: Step, orientation: Orientation | None
    ) -> Step:
        source = orientation.operator_on_grid(step.point.dm, step.point.effective) if orientation else None
        if source is None:
            return step
        other = self._smeared_from(surface, fill, source)
        return other if other.predicted < step.predicted + ON_GRID else step

    def _smeared_from(self, surface: Surface, fill: Occupations, source: np.ndarray) -> Step:
        start = fill.as_observed(surface(*fill(replace(surface.centre, effective=source))), source)
        return smearing_step(surface, TrustRegion.about(self._system, self._problem, start), fill)

    @property
    def _may_hop(self) -> bool:
        """In a cell, moving one electron is no way to another state."""
        return self._problem.seeks_lowest and not self._problem.periodic

    def _is_in_doubt(self, step: Step) -> bool:
        if self._problem.fractional:
            return self._has_left_start(step) or self._has_lost_spin(step)
        if not step.solved:  # there is no minimum yet to compare others with
            return False
        if not step.aufbau:
            return True
        if not step.modelled:  # a model that misleads here is not asked about other states
            return False
        if self._system.capacity(step.point.dm) == 2 and step.gap > self._problem.wide_gap:
            # Sliding off a saddle point can open the gap, and may end on an artefact.
            return self._had_small_gap and self._has_left_start(step)
        return self._may_hop or self._has_left_start(step)

    def _has_left_start(self, step: Step) -> bool:
        """If so, DIIS from that start may well go elsewhere."""
        return self._start is not None and self._system.distance(step.point.dm, self._start) > SAME_STATE

    def _has_lost_spin(self, step: Step) -> bool:
        """Whether an unrestricted open shell has equal spins, as one chemical potential for both allows."""
        system, dm = self._system, step.point.dm
        is_open = self._problem.has_spin and len(dm) == 2 and not system.open_shell
        return is_open and is_closed_shell(system, self._problem, dm)

    def _orientation(self, context: Context) -> Orientation | None:
        """The user's guess keeps its orientation."""
        model, call = self._workspace.keeper.model, context.call
        if self._problem.own_guess or not (model and model.has_functional) or np.iscomplexobj(call.f):
            return None
        return Orientation.of(call.mf, self._system, call.h1e) if np.ndim(call.h1e) == 2 else None


def _step_to(surface: Surface, fill: Occupations, state: Minimum) -> Step:
    return Step.to(surface, fill, state.point, state.energy, solved=True)
