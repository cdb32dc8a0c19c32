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
from ...model.surface import Surface
from ...states.moves import Frontier
from ...states.orientation import Orientation
from ...states.search import ON_GRID, Minimum, Search, end_of_diis
from ...states.spins import Atoms
from ..pyscf_loop.occupations import Occupations
from .context import Context
from .steps.smearing import smearing_step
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
        self._searches_left = 0 if problem.fractional and problem.periodic else SEARCHES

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

    def is_among_close_states(self, surface: Surface, step: Step) -> bool:
        """Whether the `step` goes to an open shell with a small gap or a low excitation."""
        if self._is_closed_shell(step.point.dm):
            return False
        if not (step.solved and step.aufbau) or step.gap < self._problem.wide_gap:
            return True
        assert surface.model is not None
        orbitals = Orbitals(self._system, step.point)
        return Frontier(self._system, step.point, orbitals, surface.model).has_low_excitations

    def is_due(self, step: Step) -> bool:
        """Whether the state that this local `step` goes to calls for a search now."""
        if not self._searches_left or step.predicted < -SETTLED or not self._is_in_doubt(step):
            return False
        return all(self._system.distance(step.point.dm, dm) > SAME_STATE for dm in self._searched)

    def lower_states(self, context: Context, fill: Occupations, centre: Point, step: Step) -> list[Step]:
        """The steps to the states that the model puts below that of the `step`, the lowest first."""
        self._searches_left -= 1
        self._searched.append(step.point.dm)
        look = self._look_under_smearing if self._problem.fractional else self._look
        lower = self._workspace.keeper.on_surface(
            partial(look, context, fill, step), centre, shift=fill.shift_in_problem
        )
        # Without a point group, rotations lead from a state that is taken to the terms around it. With one,
        # only swaps do, so that state needs a search of its own, in the model about its own real build.
        if not (self._may_hop and self._swaps_between_irreps):
            self._searched += [other.point.dm for other in lower]
        return lower

    def _look(self, context: Context, fill: Occupations, step: Step, surface: Surface) -> list[Step]:
        mol = context.call.mf.mol
        atoms = Atoms(mol, self._system) if self._system.shape[-1] == mol.nao else None
        search = Search(surface, fill.with_shift, step.point, self._problem, atoms=atoms)
        if surface.model and self._has_left_start(step):
            search.follow_diis(self._start)
        search.refill()
        if surface.model and self._may_hop:
            is_closed = self._is_closed_shell(search.lowest.point.dm)
            if is_closed or self._swaps_between_irreps:
                search.swap(is_closed)
            if not is_closed:
                search.shake()
            if atoms and not is_closed:
                search.polarise()
                search.recouple()
        lower = search.lower_than_first()
        orientation = self._orientation(context) if lower else None
        return [_step_to(surface, fill, search.placed(state, orientation)) for state in lower]

    def _look_under_smearing(
        self, context: Context, fill: Occupations, step: Step, surface: Surface
    ) -> list[Step]:
        """Smeared occupations follow the levels, so the one hop is to where DIIS would go."""
        if surface.model is None:
            return []
        other = self._smeared_from(surface, fill, end_of_diis(surface, fill, self._start).effective)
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
        """A user's guess has chosen the state. In a cell, moving one electron is no way to another state."""
        return not (self._problem.own_guess or self._problem.periodic)

    @property
    def _swaps_between_irreps(self) -> bool:
        """Whether there is a point group, and the user has left the electrons of each irrep open."""
        return self._system.has_symmetry and self._problem.free_occupations

    def _is_in_doubt(self, step: Step) -> bool:
        if self._problem.fractional:
            return self._has_left_start(step)
        if not step.solved:  # there is no minimum yet to compare others with
            return False
        if not step.aufbau:
            return True
        if not step.modelled:  # a model that misleads here is not asked about other states
            return False
        if self._is_closed_shell(step.point.dm):
            return step.gap < self._problem.wide_gap and self._has_left_start(step)
        return self._may_hop or self._has_left_start(step)

    def _is_closed_shell(self, dm: np.ndarray) -> bool:
        if len(dm) == 2:
            return self._system.distance(dm[:1], dm[1:]) < SAME_STATE
        return self._system.capacity(dm) == 2 or not self._problem.has_spin

    def _has_left_start(self, step: Step) -> bool:
        """If so, DIIS from that start may well go elsewhere."""
        return self._start is not None and self._system.distance(step.point.dm, self._start) > SAME_STATE

    def _orientation(self, context: Context) -> Orientation | None:
        """The user's guess keeps its orientation."""
        model, call = self._workspace.keeper.model, context.call
        if self._problem.own_guess or not (model and model.has_functional) or np.iscomplexobj(call.f):
            return None
        return Orientation.of(call.mf, self._system, call.h1e) if np.ndim(call.h1e) == 2 else None


def _step_to(surface: Surface, fill: Occupations, state: Minimum) -> Step:
    return Step.to(surface, fill, state.point, state.energy, solved=True)
