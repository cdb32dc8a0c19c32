"""Keeps the partly filled shell of an atom or a linear molecule from turning on the DFT grid.

Such a turn costs no energy, but for the roughness of the grid. The model's own grid has other bumps, so it
would turn the shell at every step, and the energy would never settle. If the shell can have the grid's mirror
planes, it is given them and keeps them: the real torque then vanishes. If not, the turn is taken out of
each step.
"""

import numpy as np

from ..mixing.system import SAME_STATE, Point
from ..states.orientation import Orientation
from .states import AS_LOW, Fill, Minimum, lowest_state, nearest_state
from .surface import Surface

# Of the residual. Turning a step back leaves an error of several times the torque, which no step removes.
TORQUE_SHARE = 0.1


class OpenShell:
    """Without an `orientation`, nothing can turn, and each method changes nothing. The user's
    `own_guess` keeps its orientation."""

    def __init__(self, orientation: Orientation | None, own_guess: bool = False) -> None:
        self._orientation, self._holds, self.is_placed = orientation, True, own_guess
        self._own_guess = own_guess

    def aligned(self, surface: Surface, fill: Fill, state: Minimum, tolerance: float) -> Minimum:
        """A state with the mirror planes, if one nearby is as low."""
        orientation, self.is_placed = self._orientation, True
        if orientation is None or self._own_guess:
            return state
        if (angles := orientation.angles_to_grid(state.point.dm)) is None:
            return state
        surface.allowed = orientation.mirrored
        start = surface(orientation.symmetrised(orientation.turned(state.point, angles).dm))
        other = nearest_state(surface, fill, start, tolerance)
        if other.energy >= state.energy + AS_LOW:
            other = lowest_state(surface, fill, other, tolerance, swaps=True, refused=())
        return other if other.energy < state.energy + AS_LOW else state

    def turned_to_grid(self, point: Point) -> Point | None:
        """`point` in the orientation nearest to having the mirror planes; None if it is not to be turned."""
        orientation = self._orientation
        if orientation is None or self._own_guess or (angles := orientation.angles_to_grid(point.dm)) is None:
            return None
        return orientation.turned(point, angles)

    def keep_mirrors(self, surface: Surface, tolerance: float) -> bool:
        """If the centre has the mirror planes, allow only steps that keep them, and say so."""
        if self._orientation is None or not self._orientation.has_mirrors(surface.centre, tolerance):
            return False
        surface.allowed = self._orientation.mirrored
        return True

    def turned_back(self, centre: Point, point: Point, tolerance: float) -> Point | None:
        """`point` in the orientation of the `centre`; None once the real torque has come to matter."""
        orientation = self._orientation
        if orientation is None or orientation.system.distance(point.dm, centre.dm) > SAME_STATE:
            return None
        negligible = max(tolerance / 2, TORQUE_SHARE * float(np.linalg.norm(centre.residual)))
        self._holds &= orientation.torque(centre) < negligible
        return (
            orientation.turned(point, orientation.angles_back(point.dm, centre.dm)) if self._holds else None
        )
