"""The order of the hops in a search, and when it ends.

Exact exchange makes the energy concave in the occupations, so that almost any filling of a shell is a
minimum, and a search has to go on until it stops finding new states. A semilocal functional makes it convex.
Refilling the levels and leaving saddle points then do most of the work, and a search goes on only for as
long as it finds lower states. `Search.has_few_minima` tells the two cases apart.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle, islice

from .margins import AS_LOW, NEAR
from .moves import SPREAD
from .search import Minimum, Search

Move = Callable[[Search, Minimum], None]

# Hops in a row that find no new state, after which the short search and the wide one end.
BRIEF, WIDE = 4, 24
SWAPS = 5  # as many as it takes to move an electron through a d shell
LONGEST = 6  # times the patience; a cluster can have more states than any search could list
WIDER = partial(Search.shake, spread=4 * SPREAD)  # moves several electrons
WIDEST = partial(Search.shake, spread=16 * SPREAD)  # mixes the whole valence shell


def explore_briefly(search: Search, may_hop: bool = True, has_moved: bool = False) -> None:
    """The default search. A closed shell gets swaps of electron pairs, if it `has_moved` from its first
    occupations or from a saddle point. It gets the other moves once its spins have parted."""
    search.leave_saddle()
    if not (may_hop and search.may_have_neighbours(search.lowest)):
        return
    if search.is_closed_shell(search.lowest) and (has_moved or len(search.minima) > 1):
        for _ in _hops(search, [Search.swap], BRIEF):
            pass
    if search.has_few_minima:
        _try_few_moves(search)
    elif not search.is_closed_shell(search.lowest):
        moves: list[Move] = [Search.shake, Search.polarise, Search.shake, Search.polarise, WIDER]
        if search.swaps_between_irreps:
            moves = [move for other in moves for move in (Search.swap, other)]
        # Each low excitation can lead to a state of its own. A d or f shell has many.
        patience = min(2 * search.frontier(search.lowest).low_excitations, WIDE // 2)
        for _ in _hops(search, moves, max(patience, len(moves))):
            pass
    search.leave_saddle()


def _try_few_moves(search: Search) -> None:
    """No high barrier parts such states. So if another lies near, there is a soft rotation toward it, unless
    the point group forbids that, or spins must be turned over."""
    search.recouple()
    moves: list[Move] = [Search.swap] * SWAPS if search.swaps_between_irreps else []
    if search.curvature < NEAR or search.has_opposite_spins(search.lowest):
        moves += [Search.shake, Search.polarise]
    for _ in _hops(search, moves, len(moves), seeks_lower=True):
        pass


def explore_widely(search: Search, effort: float, lists_states: bool) -> Iterator[None]:
    """Yield after each hop, so that the caller can show the progress. A cell gets patterns of spins only.

    Unless it `lists_states`, only the lowest one is wanted.
    """
    search.refill()
    moves: list[Move] = [Search.polarise, Search.shake, WIDEST, Search.polarise, WIDER, Search.swap]
    if search.has_few_minima and not lists_states:
        yield from _hops(search, moves, len(moves), seeks_lower=True)
    if lists_states or not search.has_few_minima:
        moves = moves[:1] if search.problem.periodic else moves
        yield from _hops(search, moves, round(effort * WIDE), roams=True)


def _hops(
    search: Search, moves: Sequence[Move], patience: int, roams: bool = False, seeks_lower: bool = False
) -> Iterator[None]:
    """Take the `moves` in turn, until so many in a row find no new state or, if it `seeks_lower`, no lower.

    They start from the lowest state or, if it `roams`, from one near that. A new state counts even at a
    known energy: passing over those halves the hops, but doubles the misses in metal dimers.
    """
    idle = 0
    for number, move in enumerate(islice(cycle(moves), LONGEST * patience)):
        known, before = {id(state) for state in search.minima}, search.lowest.energy
        near = [state for state in search.minima if state.energy < before + NEAR]
        is_from_lowest = not roams or number // len(moves) % 2 == 0
        move(search, search.lowest if is_from_lowest else near[search.random.integers(len(near))])
        search.recouple()
        yield
        top = before - AS_LOW if seeks_lower else search.lowest.energy + max(NEAR, search.window)
        is_new = any(state.energy < top and id(state) not in known for state in search.minima)
        idle = 0 if is_new else idle + 1
        if idle >= patience:
            return
