"""The wide search: many hops of every kind, from the lowest state and then from those near it."""

from collections.abc import Iterator

import numpy as np

from .moves import SPREAD
from .search import Minimum, Search

HOPS = 20
NEAR = 0.03  # Eh; a state this near the lowest is a start for hops too
WIDER = 4  # times the usual spread of a random rotation, which then moves several electrons


def explore(search: Search, hops: int) -> Iterator[None]:
    """Make so many `hops`, and yield after each, so that the caller can show the progress.

    Every second hop tries a pattern of spins, which is the move that leads furthest. So does any hop whose
    own move does not exist, as in a cell. A new lowest state that breaks Hund's rule gets a further hop.
    """
    swaps: dict[int, Iterator[np.ndarray]] = {}
    may_swap = search.surface.system.has_symmetry and search.problem.free_occupations
    search.refill()
    for number in range(hops):
        state, dm = search.lowest if number < hops // 2 else _near_lowest(search), None
        if number % 2 and not search.problem.periodic:
            frontier, is_second_kind = search.frontier(state), number % 4 == 3
            if is_second_kind and may_swap:
                dm = next(swaps.setdefault(id(state), frontier.swapped(False, True, False)), None)
            else:
                dm = frontier.shaken(search.random, WIDER * SPREAD if is_second_kind else SPREAD)
        search.hop(search.surface(search.next_pattern(state) if dm is None else dm))
        if not search.problem.periodic:
            search.recouple()
        yield


def _near_lowest(search: Search) -> Minimum:
    near = [state for state in search.minima if state.energy < search.lowest.energy + NEAR]
    return near[search.random.integers(len(near))]
