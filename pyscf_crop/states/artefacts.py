"""Rule 3 in the model: the lowest solution that keeps equivalent atoms as equal as DIIS does."""

from collections.abc import Callable

from ..mixing.system import Point
from ..model.self_consistent import end_of_diis
from .equivalent_atoms import EquivalentAtoms
from .exploration import explore_briefly
from .margins import PROMISED
from .rules import INCIDENTAL, PERTURBED, UNEQUAL, is_artefact
from .search import Minimum, Search

Settle = Callable[[Point], Point | None]  # goes to the stationary point next to a point, if there is one


def lowest_true_state(
    search: Search, atoms: EquivalentAtoms, start: Point, settle: Settle, may_hop: bool
) -> Minimum | None:
    """None if that is the lowest state of the `search`. `start` is the first point that DIIS would mix.

    The state may be a saddle point. One that breaks only the symmetry of the spins can lie far below that of
    DIIS. So the search is repeated under a potential that keeps the total density symmetric.
    """
    surface, lowest = search.surface, atoms.asymmetries(search.lowest.point.dm)
    if lowest.max() < UNEQUAL:
        return None
    point, has_converged = end_of_diis(surface, search.fill, start)
    usual = settle(point) if has_converged else None
    if usual is None or not is_artefact(lowest, of_diis := atoms.asymmetries(usual.dm)):
        return None
    if (
        surface.system.capacity(usual.dm) == 2
    ):  # other pairs of electrons only describe the same singlet badly
        return search.state_at(usual)
    restrained = search.on(surface.with_potential(atoms.restraint(usual.dm, of_diis < PERTURBED)), usual)
    restrained.leave_saddle()
    restrained.hop(restrained.surface(search.lowest.point.dm))
    explore_briefly(restrained, may_hop)
    released = [
        settle(surface(state.point.dm)) for state in restrained.minima if state is not restrained.first
    ]
    # These are saddle points, which a search meets by chance. So a small gain does not displace DIIS's state.
    best = search.state_at(usual)
    for state in [*search.minima, *(search.state_at(point) for point in released if point)]:
        if state.energy < best.energy - PROMISED and not is_artefact(
            atoms.asymmetries(state.point.dm), of_diis
        ):
            best = state
    # Where bonds are broken, the atoms may differ a little as a side effect of a far larger gain.
    restrained_energy = surface.energy(usual) + restrained.lowest.energy - restrained.first.energy
    from_inequality, gain = restrained_energy - search.lowest.energy, best.energy - search.lowest.energy
    return None if from_inequality < INCIDENTAL * gain else best
