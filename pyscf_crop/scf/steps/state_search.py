"""Which minimum of the model a step with whole occupations goes to.

First comes the one nearest to the centre. Where the occupations are in doubt, it is set against the one that
plain mixing leads to, as DIIS would, and against those that swaps of frontier orbitals lead to. Last, the
open shell of an atom or a linear molecule is kept from turning on the grid.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...mixing.rotations import Orbitals
from ...mixing.system import SAME_STATE, Point
from ...mixing.trust import TrustRegion
from ...model.self_consistent import solve_by_mixing
from ...model.states import Minimum, lowest_state, nearest_state
from ...model.surface import REACH, Surface
from ..filling import Occupations
from ..modelling import Modelling
from .interface import Step


class StateSearch:
    """The `trust` region bounds the step, and knows which states proved too high.

    With `swaps`, other occupations are tried.
    """

    def __init__(
        self,
        modelling: Modelling,
        fill: Occupations,
        level_shift: Any,
        trust: TrustRegion,
        *,
        from_guess: bool = False,
        swaps: bool = False,
    ) -> None:
        self._system, self._shell, self._allowance = modelling.system, modelling.shell, modelling.allowance
        self._fill, self._tolerance, self._level_shift = fill, fill.problem.tolerance, level_shift
        self._refused, self._climb, self._from_guess = trust.refused, trust.climb, from_guess
        self._swaps = (
            swaps and not modelling.failures
        )  # a model that has misled is not asked about other states

    def lowest(self, surface: Surface) -> Step:
        system, centre, tolerance = self._system, surface.centre, self._tolerance
        keeps_mirrors = not self._from_guess and self._shell.keep_mirrors(surface, tolerance)
        start = surface(*self._refill(centre)) if self._from_guess else centre
        nearest = nearest_state(surface, self._refill, start, tolerance, self._climb)
        if not (nearest.solved or self._from_guess):  # cut short: a real build comes before any other state
            self._allowance.note_cut_short()
            return self._as_step(nearest)

        state = self._among_other_states(surface, start, nearest)
        if not self._shell.is_placed or system.distance(state.point.dm, centre.dm) > SAME_STATE:
            self._allowance.reserve()
            state = self._shell.aligned(surface, self._refill, state, tolerance)
            if any(system.distance(state.point.dm, dm) < SAME_STATE for dm in self._refused):
                state = nearest
        elif not keeps_mirrors and (point := self._shell.turned_back(centre, state.point, tolerance)):
            state = replace(state, point=point, energy=surface.energy(surface(point.dm)))
        return self._as_step(state)

    def _among_other_states(self, surface: Surface, start: Point, nearest: Minimum) -> Minimum:
        system, centre, model = self._system, surface.centre, surface.model
        left_the_guess = self._from_guess and system.distance(nearest.point.dm, start.dm) > SAME_STATE
        in_doubt = self._swaps or left_the_guess
        if model is None or (in_doubt and model.is_wide_closed_shell(nearest.point)):
            in_doubt = False
        state = self._against_plain_mixing(surface.uncorrected(), nearest) if in_doubt else nearest
        state = lowest_state(
            surface, self._refill, state, self._tolerance, self._swaps and in_doubt, self._refused
        )
        if (
            self._from_guess
            or self._swaps
            or system.trace(centre.fock, state.point.dm - centre.dm) <= self._climb
        ):
            return state
        return nearest  # only the model has the empty level that was filled

    def _against_plain_mixing(self, surface: Surface, nearest: Minimum) -> Minimum:
        """This is paid for whatever is left of the allowance, since DIIS would go this way."""
        self._allowance.reserve(2)
        mixed = solve_by_mixing(surface, self._fill, self._shift, self._tolerance)
        if mixed is None:
            return nearest
        dm = self._fill(mixed)[0]
        if self._system.distance(dm, nearest.point.dm) <= REACH:
            return nearest
        self._allowance.reserve()
        rival = nearest_state(surface, self._refill, surface(dm), self._tolerance)
        return rival if rival.rank < nearest.rank else nearest

    def _as_step(self, state: Minimum) -> Step:
        """With a matrix whose lowest levels are the state's occupied orbitals."""
        ordered = not state.aufbau or self._system.open_shell
        point = Orbitals(self._system, state.point).settled(ordered)
        return Step(point.shifted(self._shift(point.dm)), min(state.energy, 0.0), state.solved, state.aufbau)

    def _shift(self, dm: np.ndarray) -> np.ndarray | float:
        return self._system.loop_shift(self._level_shift, dm)

    def _refill(self, point: Point) -> tuple[np.ndarray, float]:
        return self._fill(point.shifted(self._shift(point.dm)))
