"""One step of mixing: choose weights, mix, and decide what the history keeps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from ..solvers.methods import agree
from .fractional import FockDamping
from .history import History
from .problem import Problem
from .record import Cycle
from .safeguard import IGNORED, Safeguard
from .system import Point, System

Method = Literal["anderson", "crop", "crop-anderson", "rcrop"]
Build = Callable[[np.ndarray], np.ndarray]


class Iteration:
    """Mixes the points of one SCF problem, real or model. Unless `guarded`, it is the paper's `method`."""

    def __init__(
        self, system: System, problem: Problem, history: History, method: Method, guarded: bool
    ) -> None:
        self.system, self.problem, self.history, self.method = system, problem, history, method
        self.safeguard = Safeguard(system, problem) if guarded else None
        self.damping = FockDamping(system, problem)

    @property
    def fractional(self) -> bool:
        """Whether the residual is F_out - F_in, and not the commutator."""
        return self.safeguard is not None and self.problem.fractional

    def step(
        self, trial: Point, source: np.ndarray | None, *, min_space: int = 1, build: Build | None = None
    ) -> tuple[Point, Cycle]:
        """The mixed point, and what was done.

        `source` is the Fock matrix that gave the trial density. ``build(dm)`` gives a density's Fock
        matrix, where that is not linear in the density.
        """
        history, safeguard = self.history, self.safeguard
        if self.fractional:
            return self.damping.step(history, trial, source, min_space)
        if len(history) + 1 < min_space or not history:
            cycle = Cycle.plain(float(np.linalg.norm(trial.residual)), len(history) + 1)
            history.push(trial)
            return trial, cycle

        weights = safeguard.weights(history, trial) if safeguard else history.subspace.weights(trial.residual)
        mixed = history.mix(weights, trial)
        control = float(np.linalg.norm(mixed.residual))
        kind, real, parted = self._judge(mixed, weights)
        builds = int(kind == "rcrop" and build is not None)
        if kind == "rcrop" and real is not None:
            if build is not None:
                mixed = replace(self.system.evaluate(build(mixed.dm), mixed.dm), previous=mixed.previous)
                real = mixed.residual
            mixed = replace(mixed, residual=real)

        kept = mixed if kind in ("crop", "rcrop") else trial
        reasons = []
        if safeguard:
            if kept is mixed:  # extrapolated occupations beyond 0 and 1 would fake a low energy
                kept = replace(mixed, energy_offset=-self.system.purification_energy(mixed))
            safeguard.make_room(history)
            if safeguard.shift:
                mixed = mixed.shifted(safeguard.shift * self.system.level_shift(mixed.dm))
            reasons = safeguard.reasons + ["control residual parted"] * parted
        history.push(kept)
        real_norm = np.nan if real is None else float(np.linalg.norm(real))
        norm = float(np.linalg.norm(trial.residual))
        return mixed, Cycle(kind, norm, control, real_norm, weights, ", ".join(reasons), 0, builds)

    def _judge(self, mixed: Point, weights: np.ndarray) -> tuple[str, np.ndarray | None, bool]:
        """The kind of step; the mixed pair's own commutator, if it was needed; and whether the control
        residual has parted from that. The commutator is the real residual in Hartree-Fock, and in DFT
        lacks only the functional's curvature."""
        safeguard, method = self.safeguard, self.method
        if safeguard is None and method == "crop-anderson":
            return "crop", None, False
        raw = "energy" if safeguard and safeguard.share > 0.5 else "anderson"
        if method == "anderson" or (safeguard and not self.problem.plain_fock):
            return raw, None, False
        real = self.system.commutator(mixed.fock, mixed.dm)
        if safeguard is None:
            return method, real, False
        if safeguard.share == 1 or abs(weights[-1]) < IGNORED:  # compressing would forget the trial point
            return raw, real, False
        if agree(mixed.residual, real):
            return "rcrop" if method == "rcrop" else "crop", real, False
        return "rcrop" if method == "rcrop" and not safeguard.share else raw, real, True
