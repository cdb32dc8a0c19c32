"""Mixing when the occupations are fractional, as under smearing.

The commutator cannot see charge move between partly filled levels, so the residual here is
R = F_out - F_in, where F_in gave the density and F_out is built from it. The next input is Pulay's

    F_in = sum_i w_i (F_in_i + step * R_i).

A short step along R always lowers the free energy (Marzari, Vanderbilt and Payne 1997), so the step
is halved when that rises.
"""

from dataclasses import replace

import numpy as np

from .history import History
from .problem import Problem
from .record import Cycle
from .safeguard import FALL, IGNORED, PATIENCE, PROGRESS, RISE
from .system import Point, System

SHORTEST = 0.01  # about 1 / the dielectric constant of a thick metal slab
LONGER = 1.3  # under 2, so that a step that is too long is not regained at once
UNCHANGED = 1e-3  # of the residual; no dielectric constant makes the right step this short


class FockDamping:
    """Pulay mixing of F_in, with a `length` of step that adapts."""

    def __init__(self, system: System, problem: Problem) -> None:
        self._system, self._problem = system, problem
        self.length = 1.0
        self._smallest = np.inf
        self._idle = self._rises = 0

    def step(
        self, history: History, trial: Point, source: np.ndarray | None, min_space: int
    ) -> tuple[Point, Cycle]:
        """The mixed point, whose ``effective`` is the next F_in. Without a `source`, `trial` has its R."""
        if source is not None:
            trial = replace(trial, residual=self._system.fock_error(trial.effective - source))
        norm = float(np.linalg.norm(trial.residual))
        if len(history) + 1 < min_space or not history:
            cycle = Cycle.plain(norm, len(history) + 1)
            history.push(trial)
            return self.damped(trial), cycle

        weights, reason = self._weights(history, trial, norm)
        mixed = history.mix(weights, trial)
        history.push(trial)
        control = float(np.linalg.norm(mixed.residual))
        return self.damped(mixed), Cycle("anderson", norm, control, np.nan, weights, reason)

    def damped(self, point: Point, length: float | None = None) -> Point:
        """`point`, with F_in + length * R to be diagonalised."""
        length = self.length if length is None else length
        return replace(
            point, effective=point.fock - (1 - length) * self._system.from_orthonormal(point.residual)
        )

    def unless_stalled(self, output: np.ndarray, present: Point, source: np.ndarray) -> np.ndarray:
        """`output`, or a damped plain step if that is nearly the `source` of the `present` point. The loop
        would then see no change of the free energy, and might call it convergence."""
        error = present.effective - source
        moved, wanted = (np.linalg.norm(self._system.fock_error(f)) for f in (output - source, error))
        return output if moved >= UNCHANGED * wanted else source + self.length * error

    def _weights(self, history: History, trial: Point, norm: float) -> tuple[np.ndarray, str]:
        """The weights, and why they are not the plain least squares'. The history may be emptied."""
        system, steer, smallest = (
            self._system,
            self._problem.objective is not None,
            min(history.subspace.norms),
        )
        points = [*history, trial]
        energies = np.array([system.energy_step(trial, point) if steer else 0 for point in points])
        rose = energies.min() < -RISE if steer else norm > 2 * smallest
        self._rises = self._rises + 1 if rose else 0
        if rose and norm > smallest:
            self.length = max(self.length / 2, SHORTEST)
        elif not rose:
            self.length = min(LONGER * self.length, 1.0)
        self._idle = 0 if energies[:-1].min() > FALL else self._idle + 1
        if norm < PROGRESS * self._smallest:
            self._smallest, self._idle = norm, 0

        weights = history.subspace.weights(trial.residual)
        reason = ("energy rose" if steer else "residual jumped") if rose else ""
        if steer:
            best = int(energies.argmin())
            vertex, centre = np.eye(len(points))[best], points[best]
            change = history.mix(weights, trial).dm - centre.dm
            if system.trace(system.from_orthonormal(centre.residual), change) > FALL and norm > smallest / 2:
                weights, reason = 2 * vertex - weights, "saddle"  # they lead uphill: go the other way
            weights = vertex + (weights - vertex) / 2 ** max(self._rises - 1, 0)
        if self._idle >= PATIENCE or (not rose and abs(weights[-1]) < IGNORED):
            history.subspace.keep_newest(0)  # else the last matrix would be handed back
            self._idle, self._smallest = 0, norm
            return np.ones(1), "stagnation"
        return weights, reason
