"""Whole occupations: the nearest minimum of the energy. This is the usual case.

The step goes downhill on the model's surface, by L-BFGS on the orbital rotations, until it reaches a minimum
or the radius. Without a model, this is the augmented Roothaan-Hall method (Høst et al. 2008).
"""

from ....mixing.system import Point
from ....mixing.trust import TrustRegion
from ....model.paths import follow
from ....model.surface import Surface
from ...pyscf_loop.occupations import Occupations
from .step import Step


def minimum_step(surface: Surface, region: TrustRegion, fill: Occupations) -> Step:
    """From the centre of the `region`, which is a point of the `surface`."""
    path = surface.downhill_from(region.centre, region)
    point, solved = follow(path, region.centre, fill.problem, surface.accuracy)
    return Step.to(surface, fill, point, surface.energy(point), solved)


def first_step(surface: Surface, region: TrustRegion, fill: Occupations, plain: Point) -> Step:
    """The same on the surface about an initial guess, whose `plain` step shows how far off that is.

    A guess has no energy that the next real one could be compared with, so none is predicted.
    """
    path = surface.downhill_from(region.centre, region)
    point, solved = follow(path, region.centre, fill.problem, surface.accuracy, plain.norm)
    return Step.to(surface, fill, point, 0.0, solved)
