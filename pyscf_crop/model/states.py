"""The lowest state with whole occupations on a `Surface`.

Rotations cannot move an electron between orbitals that do not interact, by symmetry or by distance. So the
minimum next to the start is set against those that other occupations lead to.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..mixing.rotations import Orbitals
from ..mixing.system import SAME_STATE, Point
from ..mixing.trust import MAX_CLIMB
from .minimise import minimise
from .surface import Surface

Fill = Callable[[Point], tuple[np.ndarray, float]]  # the density and energy offset for a point's Fock matrix

LOOSEST = 0.03  # a residual that fixes the order of the orbitals, however bad the start
RELAXATION = 0.3  # Eh; relaxing the orbitals cannot win back a dearer swap
PAIRS = 6  # of levels that are swapped in each spin, as a d shell has; the cheaper half are relaxed
AS_LOW = 2e-3  # Eh; the model cannot tell two states apart by less


@dataclass(frozen=True)
class Minimum:
    """A minimum of the model. If it does not obey the `aufbau` rule, `refilled` is another density."""

    point: Point
    energy: float
    solved: bool
    refilled: np.ndarray
    aufbau: bool
    rank: float  # the energy by which states are compared; of two that are as low, one with aufbau wins


def target_for(surface: Surface, norm: float, tolerance: float) -> float:
    """The residual to which a problem that starts at `norm` is solved."""
    return min(max(surface.accuracy * norm, surface.resolution), LOOSEST)


def nearest_state(
    surface: Surface, fill: Fill, start: Point, tolerance: float, climb: float = MAX_CLIMB
) -> Minimum:
    system = surface.system
    target = target_for(surface, float(np.linalg.norm(start.residual)), tolerance)
    point, solved = minimise(system, surface, start, target, surface.model, surface.allowance, climb)
    refilled = fill(Orbitals(system, point).settled())[0]
    energy, aufbau = surface.energy(point), system.distance(refilled, point.dm) < SAME_STATE
    return Minimum(
        point, energy, solved, refilled, aufbau, energy - surface.bias(point) + AS_LOW * (not aufbau)
    )


def lowest_state(
    surface: Surface,
    fill: Fill,
    first: Minimum,
    tolerance: float,
    swaps: bool,
    refused: tuple[np.ndarray, ...],
) -> Minimum:
    """Go from the `first` to a neighbouring state while that is lower, unless a real build has `refused` it.

    With `swaps`, a state that obeys the aufbau rule has neighbours too: an orbital lies lower for being
    occupied, so such a state can yet be an excited one.
    """
    system, best, before = surface.system, first, None
    surface = surface.uncorrected()
    while best is not before:
        before = best
        for start in _neighbours(surface, before, swaps):
            if surface.allowance.is_spent:
                break
            state = nearest_state(surface, fill, start, tolerance)
            is_new = all(
                system.distance(state.point.dm, dm) > SAME_STATE for dm in (before.point.dm, *refused)
            )
            if is_new and state.rank < best.rank - AS_LOW / 2:
                best = state
                break
    return best


def _neighbours(surface: Surface, state: Minimum, swaps: bool) -> Iterator[Point]:
    """Points to start from, the most promising first."""
    if not state.aufbau:
        surface.allowance.reserve()  # the loop itself would go there
        yield surface(state.refilled)
    elif not swaps:
        return
    system, orbitals = surface.system, Orbitals(surface.system, state.point)
    # Where the hole lies below the electron, the minimum may share the electron between the two.
    for pair in orbitals.frontier_pairs(1):
        if orbitals.gaps[pair] < 0 and orbitals.may_mix(pair):
            yield surface(orbitals.turned(pair, np.pi / 4))
    swapped = {}  # by their cost, which is the same for those that symmetry relates
    for pair in orbitals.frontier_pairs(PAIRS * swaps):
        if surface.allowance.is_spent:
            return
        start = surface(orbitals.turned(pair, np.pi / 2))
        swapped[round(system.energy_step(state.point, start) / AS_LOW)] = start
    yield from (swapped[cost] for cost in sorted(swapped)[: PAIRS // 2] if cost * AS_LOW < RELAXATION)
