"""What a local solver returns."""

from dataclasses import dataclass

import numpy as np

from ....mixing.rotations import LEAST_GAP, Orbitals
from ....mixing.system import SAME_STATE, Point
from ....model.surface import Surface
from ...pyscf_loop.occupations import Occupations


@dataclass(frozen=True)
class Step:
    """A point of the model, whose ``effective`` gives its density when the loop diagonalises and fills it.

    Attributes
    ----------
    predicted : float
        Its energy less the centre's.
    solved : bool
        It solves the model's equations, and has not stopped short.
    aufbau : bool
        Filling its own lowest levels gives its density. If not, its empty levels had to be raised.
    gap : float
        Its HOMO-LUMO gap, if its occupations are whole.
    modelled : bool
        It was found with the response model.
    is_held : bool
        The run is to end in its state, although a lower one may be next to it.
    """

    point: Point
    predicted: float = 0.0
    solved: bool = True
    aufbau: bool = True
    gap: float = np.inf
    modelled: bool = True
    is_held: bool = False

    @classmethod
    def to(cls, surface: Surface, fill: Occupations, point: Point, predicted: float, solved: bool) -> "Step":
        """The step to a `point` with whole occupations."""
        system = surface.system
        orbitals = Orbitals(system, point)
        aufbau = fill.is_plain and orbitals.homo_lumo_gap > LEAST_GAP  # which spares a diagonalisation
        if not aufbau:
            aufbau = system.distance(fill.with_shift(orbitals.settled())[0], point.dm) < SAME_STATE
        point = fill.shifted(orbitals.settled(ordered=system.open_shell or not aufbau))
        return cls(
            point, min(predicted, 0.0), solved, aufbau, orbitals.homo_lumo_gap, surface.model is not None
        )
