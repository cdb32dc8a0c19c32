"""The search for lower states on the model's surface: hop, relax, tell the states apart, and rank them.

Rotations cannot move an electron between orbitals that do not interact, by symmetry or by distance, and they
stop at the first minimum. So each *hop* makes a move, and relaxes the orbitals from there. No count of hops
or steps depends on the time or the machine. Only real builds can confirm what it finds.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from ..mixing.problem import Problem
from ..mixing.rotations import Orbitals, rotated
from ..mixing.system import SAME_STATE, Point, System
from ..model.paths import end_of
from ..model.self_consistent import end_of_diis
from ..model.surface import Fill, Surface
from .hessian import Hessian
from .margins import AS_LOW, FITTED, HOPELESS, ON_GRID
from .modes import way_down
from .moves import SPREAD, Frontier
from .orientation import Orientation
from .recoupling import recoupled
from .spins import Atoms

RELAXED = 2e-3  # a residual that leaves under 0.1 mEh to gain, unless a rotation is soft
STEPS = 40  # of one relaxation; the usual one takes 15
SCREENED = 8  # swaps that get one evaluation, to choose those from
STEPS_AHEAD = 5  # like its last, that a relaxation is expected to take
SAME_SPINS = 0.03  # relative difference of two patterns of spins that relaxing them further could remove
LITTLE_EXCHANGE = 0.3  # a share that covers the usual hybrids; the energy is about linear in them at a half
UNPAIRED_ATOM = 0.5  # the spin population from which an atom holds an unpaired electron of its own


@dataclass(frozen=True)
class Minimum:
    """A minimum of the model. Its `energy` is relative to the surface's centre.

    `spin_pattern` is that of `Atoms`, or 0 in a search that turns no atom's spin.
    """

    point: Point
    energy: float
    orbitals: Orbitals
    spin_pattern: float = 0.0

    def is_like(self, other: "Minimum", energies: float = ON_GRID) -> bool:
        """Whether the two are one state, but for a symmetry, a soft rotation or turning all spins over.

        None of these changes the occupied levels or the pattern of spins, nor the `energies` by so much.
        """
        levels = abs(self.orbitals.occupied_levels - other.orbitals.occupied_levels).max(initial=0)
        has_same_spins = np.isclose(
            self.spin_pattern, other.spin_pattern, rtol=SAME_SPINS, atol=SAME_SPINS / 3
        )
        return levels < ON_GRID and abs(self.energy - other.energy) < energies and bool(has_same_spins)


class Search:
    """Begins with the minimum at the point `first`. `fill` fills the levels of a point as the loop would.

    States are of interest up to the `window` above the lowest. With `atoms`, their spins tell them apart too.
    `free_rotations` are the generators of those that cost nothing, in the orthonormal basis.

    Attributes
    ----------
    minima : list of Minimum
        The distinct states seen so far, the lowest first.
    starts : int
        The hops so far.
    curvature : float
        The lowest eigenvalue of the orbital Hessian, at the state that was last checked for a saddle point.
    """

    def __init__(
        self,
        surface: Surface,
        fill: Fill,
        first: Point,
        problem: Problem,
        random: np.random.Generator | None = None,
        window: float = 0.0,
        atoms: Atoms | None = None,
        free_rotations: Sequence[np.ndarray] = (),
    ) -> None:
        self.surface, self.fill, self.problem, self._system = surface, fill, problem, surface.system
        self.random, self.window, self._atoms = random or np.random.default_rng(0), window, atoms
        self.first = self.state_at(surface(first.dm))
        self.minima, self.starts, self._free_rotations = [self.first], 0, list(free_rotations)
        # How far apart the model may put two copies of one state, and the least gain that is worth a build.
        is_on_grid = surface.model is None or surface.model.has_functional
        self._same_energy, self._margin = (ON_GRID, AS_LOW) if is_on_grid else (FITTED, FITTED)
        self._visits: Counter[int] = Counter()
        self._swaps: dict[int, list[Point]] = {}
        self._frontiers: dict[int, Frontier] = {}
        self._patterns: dict[int, Iterator[Point]] = {}
        self._recoupled: Minimum | None = None
        self._examined: Minimum | None = None  # for being a saddle point
        self.curvature = 0.0

    @property
    def lowest(self) -> Minimum:
        return self.minima[0]

    @property
    def swaps_between_irreps(self) -> bool:
        """Whether there is a point group, and the user has left the electrons of each irrep open."""
        return self._system.has_symmetry and self.problem.free_occupations

    @property
    def has_few_minima(self) -> bool:
        """The same as the function of that name, for the lowest state."""
        return bool(
            self._atoms and has_few_minima(self.surface, self.problem, self._atoms, self.lowest.point.dm)
        )

    def on(self, surface: Surface, first: Point) -> "Search":
        """A new search of the same kind."""
        return Search(surface, self.fill, first, self.problem, None, 0.0, self._atoms, self._free_rotations)

    def take_over(self, earlier: "Search") -> None:
        """Relax the states of an `earlier` search on this surface, and count its hops as this one's."""
        for state in earlier.minima:
            if state.energy < earlier.lowest.energy + self.window + HOPELESS or state is earlier.first:
                self.hop(self.surface(state.point.dm), count=earlier.times_met(state))
        self.starts = earlier.starts

    def times_met(self, state: Minimum) -> int:
        """How many hops have ended in this `state`."""
        return self._visits[id(state)]

    def lower_than_first(self) -> list[Minimum]:
        return [state for state in self.minima if state.energy < self.first.energy - self._margin]

    def follow_diis(self, start: Point) -> None:
        """Hop to where PySCF's DIIS would go from `start`, unless it falls into a known aufbau state."""
        known = [state for state in self.minima if state.orbitals.homo_lumo_gap > 0]
        end, _ = end_of_diis(self.surface, self.fill, start, lambda point: bool(self._next_to(point, known)))
        if not self._next_to(end, known):
            self.hop(end)

    def refill(self) -> None:
        """Fill the lowest levels and relax, for as long as the lowest state breaks the aufbau rule."""
        for _ in range(STEPS):
            state = self.lowest
            dm = self.fill(state.orbitals.settled())[0]
            if self._system.distance(dm, state.point.dm) < SAME_STATE:
                return
            self.hop(self.surface(dm))
            if self.lowest is state:
                return

    def leave_saddle(self) -> None:
        """Go down along a negative mode of the orbital Hessian, for as long as the lowest state has one."""
        while self.lowest is not self._examined:
            state = self._examined = self.lowest
            point, excitations = state.point, self.frontier(state).energies
            hessian = Hessian(self._system, point, self._free_rotations, orbitals=state.orbitals)
            self.curvature, rotation = way_down(hessian, self.surface.response_near(point.dm), excitations)
            if rotation is not None:
                for sign in (1, -1):
                    self._hop_to(rotated(self._system, point.dm, sign * rotation), leaves=state)

    def shake(self, state: Minimum, spread: float = SPREAD) -> None:
        """Hop by a random rotation."""
        if (dm := self.frontier(state).shaken(self.random, spread)) is not None:
            self._hop_to(dm)

    def swap(self, state: Minimum) -> None:
        """Hop by the most promising swap that has not been tried. With a point group, an open shell's are
        those between irreps, which no rotation can make."""
        if id(state) not in self._swaps:
            is_closed = self.is_closed_shell(state)
            within_irreps = is_closed or not self.swaps_between_irreps
            densities = self.frontier(state).swapped(is_closed, self.problem.free_occupations, within_irreps)
            starts = [self.surface(dm) for dm in islice(densities, SCREENED)]
            self._swaps[id(state)] = sorted(starts, key=partial(self._forecast, state))
        if self._swaps[id(state)]:
            self.hop(self._swaps[id(state)].pop(0))

    def polarise(self, state: Minimum) -> None:
        """Hop by the next pattern of spins that has not been tried from this `state`."""
        if self._atoms:
            patterns = self._atoms.polarised(state.point, self.problem.wide_gap, self.random)
            self._hop_to(self.fill(next(self._patterns.setdefault(id(state), patterns)))[0])

    def recouple(self) -> None:
        """Exchange the spins of two unpaired electrons in the lowest state, unless that has been tried."""
        while self._atoms and not self.problem.periodic and self.lowest is not self._recoupled:
            self._recoupled = self.lowest
            if (point := recoupled(self.surface, self.lowest.point, self._atoms)) is not None:
                self.hop(self.surface(self.fill(point)[0]))

    def hop(self, start: Point, leaves: Minimum | None = None, count: int = 1) -> None:
        """Relax the orbitals from `start`, and keep the minimum if it is a new one.

        If it `leaves` a saddle point, a minimum that is close by counts as new too.
        """
        self.starts += 1
        found = self._relaxed(start, [state for state in self.minima if state is not leaves])
        if found is None:
            return
        known = (
            other
            for other in self.minima
            if found.is_like(other, self._margin if other is leaves else self._same_energy)
        )
        if (state := next(known, found)) is found and id(found) not in map(id, self.minima):
            self.minima = sorted([*self.minima, found], key=lambda state: state.energy)
        self._visits[id(state)] += count

    def _hop_to(self, dm: np.ndarray, leaves: Minimum | None = None) -> None:
        if self.problem.keeps_spins_equal:
            dm = np.concatenate([dm[:1], dm[:1]])
        self.hop(self.surface(dm), leaves)

    def placed(self, state: Minimum, orientation: Orientation | None) -> Minimum:
        """The `state` with the mirror planes of the grid, if it can have them at no cost."""
        dm = orientation.density_on_grid(state.point.dm) if orientation else None
        if dm is None:
            return state
        start = self.surface(dm)
        other = self.state_at(end_of(islice(self.surface.downhill_from(start), STEPS), start, RELAXED))
        return other if other.energy < state.energy + ON_GRID else state

    def _relaxed(self, start: Point, known: list[Minimum]) -> Minimum | None:
        """One of the `known` minima if it falls back into that. None if it is given up as too high."""
        system, point = self._system, start
        if start.norm < RELAXED:
            return self.state_at(start)
        energy = self.surface.energy(start)
        path = self.surface.downhill_from(start)
        for number, (lower, _) in enumerate(islice(path, STEPS)):
            gain, point = -system.energy_step(point, lower), lower
            energy -= gain
            if point.norm < RELAXED:
                break
            if number >= 2 and energy - STEPS_AHEAD * gain > self.lowest.energy + self.window + HOPELESS:
                return None
            if state := self._next_to(point, known):
                return state
        return self.state_at(point)

    def _next_to(self, point: Point, states: list[Minimum]) -> Minimum | None:
        """The first of the `states` from which the `point` has only turned a little."""
        return next(
            (state for state in states if state.orbitals.squared_way_to(point.dm) < SAME_STATE**2), None
        )

    def _forecast(self, state: Minimum, start: Point) -> float:
        """Roughly how far above the `state` a hop from `start` will end. The potential screens the
        relaxation, to about half of what the gaps alone would give."""
        system = self._system
        relaxation = (
            system.overlap_of(start.residual, Orbitals(system, start).precondition(start.residual)) / 2
        )
        return system.energy_step(state.point, start) - relaxation / 2

    def is_closed_shell(self, state: Minimum) -> bool:
        return is_closed_shell(self._system, self.problem, state.point.dm)

    def has_opposite_spins(self, state: Minimum) -> bool:
        return bool(self._atoms and self._atoms.have_opposite_spins(state.point.dm))

    def may_have_neighbours(self, state: Minimum) -> bool:
        """Whether other states may lie close: some have been seen, spins can be turned, or electrons moved.

        The gap counts too: orbitals that are spread over several atoms hide the attraction within each.
        """
        if len(self.minima) > 1 or self.has_opposite_spins(state):
            return True
        return (
            state.orbitals.homo_lumo_gap < self.problem.wide_gap or self.frontier(state).low_excitations > 0
        )

    def frontier(self, state: Minimum) -> Frontier:
        assert self.surface.model is not None
        if id(state) not in self._frontiers:
            self._frontiers[id(state)] = Frontier(
                self._system, state.point, state.orbitals, self.surface.model
            )
        return self._frontiers[id(state)]

    def state_at(self, point: Point) -> Minimum:
        pattern = self._atoms.spin_pattern(point.dm) if self._atoms else 0.0
        return Minimum(point, self.surface.energy(point), Orbitals(self._system, point), pattern)


def is_closed_shell(system: System, problem: Problem, dm: np.ndarray) -> bool:
    if len(dm) == 2:
        return system.distance(dm[:1], dm[1:]) < SAME_STATE
    return system.capacity(dm) == 2 or not problem.has_spin


def has_few_minima(surface: Surface, problem: Problem, atoms: Atoms, dm: np.ndarray) -> bool:
    """Whether `dm` is a molecule's open shell in UKS, with little exact exchange, and with too few magnetic
    atoms to have several patterns of spins."""
    model, system = surface.model, surface.system
    if not model or model.exact_exchange > LITTLE_EXCHANGE or problem.periodic or system.open_shell:
        return False
    if len(dm) != 2 or is_closed_shell(system, problem, dm):
        return False
    return bool((abs(atoms.spins(dm)) > UNPAIRED_ATOM).sum() <= 2)
