"""From a real point to the next matrix to diagonalise, by way of the response model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from pyscf import scf

from ..mixing.problem import Problem
from ..mixing.rotations import Orbitals
from ..mixing.system import SAME_STATE, Point, System
from ..mixing.trust import TrustRegion
from ..model.guard import Guard
from ..model.interface import NotApplicable
from ..model.molecule.orientation import Orientation
from ..model.open_shell import OpenShell
from ..model.response import ResponseModel
from ..model.self_consistent import held_state, smeared_state
from ..model.states import lowest_state, nearest_state
from ..model.surface import REACH, Shift, Surface
from .call import Call
from .filling import Occupations

T = TypeVar("T")
STRIKES = 3  # cycles in a row in which the model misleads, before it is dropped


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

    def __init__(self, system: System, mf: Any, log: Any) -> None:
        self._system, self._guard, self._log = system, Guard(mf, log, "runs"), log
        self.model: ResponseModel | None = None
        self.steps = self._strikes = 0
        self._shell = OpenShell(None)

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

        def refill(point: Point) -> tuple[np.ndarray, float]:
            return fill(point.shifted(shift(point.dm)))

        def whole(surface: Surface) -> Step:
            mirrored = not guess and self._shell.keep_mirrors(surface, tolerance)
            start = surface(*refill(centre)) if guess else centre
            state = nearest_state(surface, refill, start, tolerance)
            # Where the start has not fixed the state, the path of plain mixing may lead to a lower one.
            unsettled = swaps or (guess and system.distance(state.point.dm, start.dm) > SAME_STATE)
            search = bool(unsettled and self.model and not self.model.is_wide_closed_shell(state.point))
            mixed = held_state(surface, fill, shift, tolerance) if search else None
            if mixed and system.distance(dm := fill(mixed)[0], state.point.dm) > REACH:
                rival = nearest_state(surface, refill, surface(dm), tolerance)
                state = min(state, rival, key=lambda candidate: candidate.rank)
            state = lowest_state(surface, refill, state, tolerance, swaps and search, trust.refused)
            if not self._shell.is_placed or system.distance(state.point.dm, centre.dm) > SAME_STATE:
                state = self._shell.aligned(surface, refill, state, tolerance)
            elif not mirrored and (point := self._shell.turned_back(centre, state.point, tolerance)):
                state = replace(state, point=point, energy=surface.energy(surface(point.dm)))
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

    def held(self, fill: Occupations, mixed: Point, present: Point, shift: Shift) -> Step | None:
        """The model's solution near the `mixed` point. With no energy to steer by, a step that fails or
        goes far may lose the state that is being held, so there is then none."""

        def solve(surface: Surface) -> Step | None:
            point = held_state(surface, fill, shift, fill.problem.tolerance) if self.model else None
            if point is None or self._system.distance(dm := fill(point)[0], present.dm) > SAME_STATE:
                return None
            point = replace(point, dm=dm)
            return Step(self._shell.turned_back(present, point, fill.problem.tolerance) or point)

        return self._on_surface(solve, mixed, 0.0)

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
        if self.model:
            with self._guard:
                surface = Surface(self._system, centre, self.model, *terms)
                self._strikes = self._strikes + 1 if surface.misled else 0
                if self._strikes >= STRIKES:
                    raise NotApplicable("its predictions keep failing")
                result = solve(surface)
                self.steps += surface.steps
                return result
            self.model = None
        return solve(Surface(self._system, centre, None, *terms))
