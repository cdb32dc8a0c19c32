"""The algorithms that take an SCF from one Fock build to the next, and the choice among them.

Each is a class with one method, ``advance(context)``, which returns a `Proposal`.
"""

from ...mixing.problem import Problem
from .crop import CropSteps
from .fixed_occupations import FixedOccupationSteps
from .smearing import SmearingSteps
from .trust_region import TrustRegionSteps


def algorithm_for(problem: Problem, use_model: bool) -> type[CropSteps]:
    if problem.minimises and problem.fractional:
        return SmearingSteps
    if problem.minimises:
        return TrustRegionSteps
    if use_model:
        return FixedOccupationSteps
    return CropSteps
