"""From a real point to the next matrix to diagonalise, by way of the response model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from pyscf import scf

from ..mixing.problem import Problem
from ..mixing.rotations import Orbitals
from ..mixing.system import SAME_STATE, Point, System
from ..mixing.trust import GOOD, MAX_CLIMB, TrustRegion
from ..model.allowance import STEPS_IN_A_CELL, Allowance, build_cost, step_cost
from ..model.guard import Guard
from ..model.interface import NotApplicable
from ..model.molecule.orientation import Orientation
from ..model.open_shell import OpenShell
from ..model.response import ResponseModel
from ..model.self_consistent import held_state, smeared_state
from ..model.states import State, lowest_state, nearest_state
from ..model.surface import REACH, Shift, Surface
from .context import Call
from .filling import Occupations

T = TypeVar("T")
STRIKES = 2  # builds that the model has wasted, before it is dropped


@dataclass(frozen=True)
class Step:
    """A point of the model, whose ``effective`` gives its density when the loop diagonalises and fills it.

    `predicted` is its energy less the centre's. If it is not `aufbau`, its empty levels had to be raised.
    """

    point: Point
    predicted: float = 0.0
    solved: bool = True
    aufbau: bool = True


class Stepper:
    """Owns a run's response model, which is built on first use. If that fails, the run goes on without."""

    def __init__(self, system: System, mf: Any, log: Any, thorough: bool) -> None:
        self._system, self._guard, self._log = system, Guard(mf, log, "runs"), log
        self.model: ResponseModel | None = None
        self.allowance, self._thorough, self._strikes = Allowance(), thorough, 0
        self._misled = False
        self.allowance.open(0.0, step_cost(system), thorough)
        self._shell = OpenShell(None)

    @property
    def steps(self) -> int:
        return self.allowance.steps

    @property
    def nbytes(self) -> int:
        return self.model.nbytes if self.model else 0

    def prepare(self, call: Call, problem: Problem, present: Point) -> None:
        """Build the model, or drop it if the `problem` has no use for one."""
        mf, system = call.mf, self._system
        if self._guard.failed:
            return
        with self._guard:
            if problem.as_diis:
                raise NotApplicable(f"it takes the steps of PySCF's DIIS, since {problem.as_diis}")
            if problem.fractional and not problem.minimises:
                raise NotApplicable("fractional occupations need PySCF's own smearing, and the safeguard")
            if self.model is None:
                self.model = ResponseModel(mf, system, present)
                step = step_cost(system, self.model.nbytes, self.model.grid_points)
                build = STEPS_IN_A_CELL * step if hasattr(mf, "cell") else build_cost(mf, system)
                self.allowance.open(build, step, self._thorough)
                self._log.info("CROP response model: %s", self.model.description)
                if self.model.missing:
                    self._guard.warn_of_memory("a reduced", self.model.missing)
                on_grid = isinstance(mf, scf.hf.KohnShamDFT) and not hasattr(mf, "cell")
                if on_grid and np.ndim(call.h1e) == 2 and np.isrealobj(present.fock):
                    self._shell = OpenShell(Orientation.of(mf.mol, system, call.h1e), problem.own_guess)
        self.model = None if self._guard.failed else self.model

    def downhill(
        self,
        fill: Occupations,
        trust: TrustRegion,
        others: list[Point],
        shift: Shift,
        *,
        guess: bool = False,
        swaps: bool = False,
    ) -> Step:
        """The lowest point within the `trust` region, whose centre may be an initial `guess`."""
        centre, system, tolerance = trust.centre, self._system, fill.problem.tolerance
        assert centre is not None
        swaps = swaps and not self._strikes  # a model that has misled is not asked about other states

        def refill(point: Point) -> tuple[np.ndarray, float]:
            return fill(point.shifted(shift(point.dm)))

        def whole(surface: Surface) -> Step:
            mirrored = not guess and self._shell.keep_mirrors(surface, tolerance)
            start = surface(*refill(centre)) if guess else centre
            state = nearest = nearest_state(surface, refill, start, tolerance)
            if not (state.solved or guess):  # cut short: a real build comes before any other state
                return settled(state)
            # Where the start has not fixed the state, the path of plain mixing may lead to a lower one.
            unsettled = swaps or (guess and system.distance(state.point.dm, start.dm) > SAME_STATE)
            search = bool(unsettled and self.model and not self.model.is_wide_closed_shell(state.point))
            far = surface.uncorrected()
            mixed = None
            if search:  # whatever is left, since DIIS would go this way
                self.allowance.reserve(2)
                mixed = held_state(far, fill, shift, tolerance)
            if mixed and system.distance(dm := fill(mixed)[0], state.point.dm) > REACH:
                self.allowance.reserve()
                rival = nearest_state(far, refill, far(dm), tolerance)
                state = min(state, rival, key=lambda candidate: candidate.rank)
            state = lowest_state(surface, refill, state, tolerance, swaps and search, trust.refused)
            if not (guess or swaps) and system.trace(centre.fock, state.point.dm - centre.dm) > MAX_CLIMB:
                state = nearest  # the hole that was refilled is only the model's
            if not self._shell.is_placed or system.distance(state.point.dm, centre.dm) > SAME_STATE:
                self.allowance.reserve()
                state = self._shell.aligned(surface, refill, state, tolerance)
                if any(system.distance(state.point.dm, dm) < SAME_STATE for dm in trust.refused):
                    state = nearest
            elif not mirrored and (point := self._shell.turned_back(centre, state.point, tolerance)):
                state = replace(state, point=point, energy=surface.energy(surface(point.dm)))
            return settled(state)

        def settled(state: State) -> Step:
            point = Orbitals(system, state.point).settled(ordered=not state.aufbau or system.open_shell)
            return Step(point.shifted(shift(point.dm)), min(state.energy, 0.0), state.solved, state.aufbau)

        def smeared(surface: Surface) -> Step:
            source = centre.fock if guess else centre.fock - system.from_orthonormal(centre.residual)
            point, solved = smeared_state(surface, fill, source, tolerance)
            is_new = guess or system.distance(point.dm, centre.dm) > SAME_STATE
            if is_new and (turned := self._shell.turned_to_grid(point)):
                point, solved = smeared_state(surface, fill, turned.effective, tolerance)
            back = None if is_new else self._shell.turned_back(centre, point, tolerance)
            return Step(back or point, min(surface.energy(point), 0.0), solved)

        if fill.problem.fractional:
            return self._on_surface(smeared, centre, trust.penalty, others, shift)
        return self._on_surface(whole, centre, trust.penalty, others)

    def loses_model(self, predicted: float, actual: float) -> bool:
        """Hold a step's real change of energy against the model, and say whether that is now dropped.

        It has wasted the build if it promised much and most of that is not there, or if it was a worse
        guide than none and the energy has risen, now or before.
        """
        if self.model is None:
            return False
        false_promise = actual - predicted > max(MAX_CLIMB, -GOOD * predicted)
        if false_promise or (self._misled and (actual > 0 or self._strikes)):
            self._strikes += 1
        if self._strikes >= STRIKES:
            with self._guard:
                raise NotApplicable("its predictions keep failing")
            self.model = None
        return self.model is None

    def held(self, fill: Occupations, mixed: Point, present: Point, shift: Shift) -> Step | None:
        """The model's solution near the `mixed` point. With no energy to steer by, a step that fails or
        goes far may lose the state that is being held, so there is then none."""

        def solve(surface: Surface) -> Step | None:
            point = held_state(surface, fill, shift, fill.problem.tolerance) if self.model else None
            if point is None or self._system.distance(dm := fill(point)[0], present.dm) > SAME_STATE:
                return None
            point = replace(point, dm=dm)
            return Step(self._shell.turned_back(present, point, fill.problem.tolerance) or point)

        return self._on_surface(solve, mixed, 0.0) if self.allowance.pays_for_a_solve else None

    def after_plain_step(self, fill: Occupations, present: Point) -> float:
        """The residual to expect after diagonalising the Fock matrix of the `present` point."""
        dm, system = fill(present)[0], self._system
        if system.distance(dm, present.dm) > SAME_STATE:
            return np.inf

        def residual(surface: Surface) -> float:
            point = surface(dm)
            error = (
                system.fock_error(point.fock - present.fock) if fill.problem.fractional else point.residual
            )
            return float(np.linalg.norm(error))

        return self._on_surface(residual, present, 0.0)

    def _on_surface(self, solve: Callable[[Surface], T], centre: Point, *terms: Any) -> T:
        """Solve with the model or, if that fails, without. The `terms` are those of `Surface`."""
        self.allowance.reserve()
        if self.model:
            with self._guard:
                surface = Surface(self._system, centre, self.model, self.allowance, *terms)
                self._misled = surface.misled
                return solve(surface)
            self.model = None
            self.allowance.reserve()
        return solve(Surface(self._system, centre, None, self.allowance, *terms))
