"""The search for lower states on the model's surface: hop, relax, tell the states apart, and rank them.

Rotations cannot move an electron between orbitals that do not interact, by symmetry or by distance, and they
stop at the first minimum. So each *hop* makes a move, and relaxes the orbitals from there. The counts of hops
and steps are fixed, so a search does not depend on the machine. Only real builds can confirm what it finds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from ..mixing.problem import Problem
from ..mixing.rotations import Orbitals
from ..mixing.system import SAME_STATE, Point
from ..model.paths import end_of
from ..model.self_consistent import diis_path
from ..model.surface import Fill, Surface
from .moves import Frontier
from .orientation import Orientation
from .recoupling import recoupled
from .spins import Atoms

RELAXED = 2e-3  # a residual that leaves under 0.1 mEh to gain, unless a rotation is soft
STEPS = 40  # of one relaxation; the usual one takes 15
SHAKES, SWAPS, PATTERNS = 3, 4, 2  # hops of each kind
SCREENED = 8  # swaps that get one evaluation, to choose those from
# A relaxation is given up if so many more steps like its last would still leave it this far, in Eh, too high.
STEPS_AHEAD, HOPELESS = 5, 0.02
AS_LOW = 5e-4  # Eh; a state that the model puts lower by less is not worth a real build
ON_GRID = 2e-3  # Eh; what turning an open shell can seem to gain or cost on the model's coarse grid
SAME_SPINS = 0.03  # relative difference of two patterns of spins that relaxing them further could remove
DIIS_SPACE = 8  # PySCF's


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

    Attributes
    ----------
    minima : list of Minimum
        The distinct states seen so far, the lowest first.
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
    ) -> None:
        self.surface, self.fill, self.problem, self._system = surface, fill, problem, surface.system
        self.random, self._window, self._atoms = random or np.random.default_rng(0), window, atoms
        self.first = self._minimum(surface(first.dm))
        self.minima = [self.first]
        self._frontiers: dict[int, Frontier] = {}
        self._patterns: dict[int, Iterator[Point]] = {}
        self._recoupled: Minimum | None = None

    @property
    def lowest(self) -> Minimum:
        return self.minima[0]

    def lower_than_first(self) -> list[Minimum]:
        """Only those with other occupied orbitals: one close by would just show the first to be a saddle
        point."""
        lower = [state for state in self.minima if state.energy < self.first.energy - AS_LOW]
        return [
            state
            for state in lower
            if self._system.distance(state.point.dm, self.first.point.dm) > SAME_STATE
        ]

    def follow_diis(self, dm: np.ndarray) -> None:
        """Hop to where PySCF's DIIS would go from the density `dm`."""
        self.hop(end_of_diis(self.surface, self.fill, dm))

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

    def shake(self) -> None:
        """Hop by random rotations, each from the lowest state so far."""
        for _ in range(SHAKES):
            if not self._has_low_excitations(self.lowest):
                return
            if (dm := self.frontier(self.lowest).shaken(self.random)) is not None:
                self.hop(self.surface(dm))

    def swap(self, closed_shell: bool) -> None:
        """Hop by the most promising swaps. In an open shell, those within an irrep are left to `shake`."""
        state, starts = None, []
        for _ in range(SWAPS):
            if state is not self.lowest:
                state, frontier = self.lowest, self.frontier(self.lowest)
                if not self._has_low_excitations(self.lowest):
                    return
                densities = frontier.swapped(closed_shell, self.problem.free_occupations, closed_shell)
                starts = [self.surface(dm) for dm in islice(densities, SCREENED)]
                starts.sort(key=partial(self._forecast, state))
            if starts:
                self.hop(starts.pop(0))

    def polarise(self) -> None:
        """Hop by other patterns of spins, each from the lowest state so far."""
        for _ in range(PATTERNS):
            if self._has_low_excitations(self.lowest):
                self.hop(self.surface(self.next_pattern(self.lowest)))

    def recouple(self) -> None:
        """Exchange the spins of two unpaired electrons in the lowest state, unless that has been tried."""
        assert self._atoms is not None
        while self.lowest is not self._recoupled:
            self._recoupled = self.lowest
            if (point := recoupled(self.surface, self.lowest.point, self._atoms)) is not None:
                self.hop(self.surface(self.fill(point)[0]))

    def next_pattern(self, state: Minimum) -> np.ndarray:
        """The density with the next pattern of spins that has not been tried from this `state`."""
        assert self._atoms is not None
        patterns = self._atoms.polarised(state.point, self.problem.wide_gap, self.random)
        return self.fill(next(self._patterns.setdefault(id(state), patterns)))[0]

    def hop(self, start: Point) -> None:
        """Relax the orbitals from `start`, and keep the minimum if it is a new one."""
        if (point := self._relaxed(start)) is not None:
            state = self._minimum(point)
            if not any(state.is_like(known, self._same_energy) for known in self.minima):
                self.minima = sorted([*self.minima, state], key=lambda state: state.energy)

    def placed(self, state: Minimum, orientation: Orientation | None) -> Minimum:
        """The `state` with the mirror planes of the grid, if it can have them at no cost."""
        dm = orientation.density_on_grid(state.point.dm) if orientation else None
        if dm is None:
            return state
        start = self.surface(dm)
        other = self._minimum(end_of(islice(self.surface.downhill_from(start), STEPS), start, RELAXED))
        return other if other.energy < state.energy + ON_GRID else state

    @property
    def _same_energy(self) -> float:
        """How far apart the model may put two copies of one state. That is more on a grid, and in an atom
        or a linear molecule, whose shells can point in directions that the model fits less well."""
        model, atoms = self.surface.model, self._atoms
        if model and atoms and not (model.has_functional or atoms.lie_on_a_line):
            return AS_LOW
        return ON_GRID

    def _relaxed(self, start: Point) -> Point | None:
        """None if it falls back into a known minimum, or is given up as too high."""
        system, point = self._system, start
        if start.norm < RELAXED:
            return start
        energy = self.surface.energy(start)
        path = self.surface.downhill_from(start)
        for number, (lower, _) in enumerate(islice(path, STEPS)):
            gain, point = -system.energy_step(point, lower), lower
            energy -= gain
            if point.norm < RELAXED:
                break
            if number >= 2 and energy - STEPS_AHEAD * gain > self.lowest.energy + self._window + HOPELESS:
                return None
            if any(system.squared_length(point.dm - m.point.dm) < SAME_STATE**2 for m in self.minima):
                return None
        return point

    def _forecast(self, state: Minimum, start: Point) -> float:
        """Roughly how far above the `state` a hop from `start` will end. The potential screens the
        relaxation, to about half of what the gaps alone would give."""
        system = self._system
        relaxation = (
            system.overlap_of(start.residual, Orbitals(system, start).precondition(start.residual)) / 2
        )
        return system.energy_step(state.point, start) - relaxation / 2

    def _has_low_excitations(self, state: Minimum) -> bool:
        """The gap counts too: orbitals that are spread over several atoms hide the attraction within each."""
        if state.orbitals.homo_lumo_gap < self.problem.wide_gap:
            return True
        return self.frontier(state).has_low_excitations

    def frontier(self, state: Minimum) -> Frontier:
        assert self.surface.model is not None
        if id(state) not in self._frontiers:
            self._frontiers[id(state)] = Frontier(
                self._system, state.point, state.orbitals, self.surface.model
            )
        return self._frontiers[id(state)]

    def _minimum(self, point: Point) -> Minimum:
        pattern = self._atoms.spin_pattern(point.dm) if self._atoms else 0.0
        return Minimum(point, self.surface.energy(point), Orbitals(self._system, point), pattern)


def end_of_diis(surface: Surface, fill: Fill, dm: np.ndarray) -> Point:
    """Where PySCF's DIIS goes on the `surface` from the density `dm`, up to where its state is clear."""
    start = surface(dm)
    return end_of(diis_path(surface, fill, start, DIIS_SPACE), start, 10 * RELAXED)
