"""Whole occupations: the nearest minimum of the energy. This is the usual case.

The step goes downhill on the model's surface, by L-BFGS on the orbital rotations, until it reaches a minimum
or the radius. Without a model, this is the augmented Roothaan-Hall method (Høst et al. 2008).
"""

from ...mixing.trust import TrustRegion
from ...model.paths import follow
from ...model.surface import Surface
from ..filling import Occupations
from .step import Step


def minimum_step(
    surface: Surface, region: TrustRegion, fill: Occupations, first: float | None = None
) -> Step:
    """From the centre of the `region`, which is a point of the `surface`. `first` is as in `follow`."""
    path = surface.downhill_from(region.centre, region)
    point, solved = follow(path, region.centre, fill.problem, surface.accuracy, first)
    return Step.to(surface, fill, point, surface.energy(point), solved)
