"""One step of mixing: choose weights, mix, and decide what the history keeps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from ..linalg.crop import agree
from .history import History
from .record import Cycle
from .system import Point, System

Variant = Literal["anderson", "crop", "crop-anderson", "rcrop"]
Build = Callable[[np.ndarray], np.ndarray]

IGNORED = 0.02  # a mixed entry would forget a trial point with less weight than this


def mix(
    system: System,
    history: History,
    trial: Point,
    variant: Variant = "anderson",
    *,
    guarded: bool = False,
    min_space: int = 1,
    build: Build | None = None,
) -> tuple[Point, Cycle]:
    """The mixed point of the paper's `variant`, and what was done. The history gains an entry.

    If `guarded`, a mixed entry is kept only while its control residual agrees with the mixed pair's own
    commutator. That is the real residual in Hartree-Fock, and in DFT lacks only the functional's curvature,
    which ``build(dm)``, a real Fock build, supplies for rCROP.
    """
    if len(history) + 1 < min_space or not history:
        cycle = Cycle.plain(trial.norm, len(history) + 1)
        history.push(trial)
        return trial, cycle

    mixed, weights = history.mix(trial)
    control, real = mixed.norm, None
    kind, remark, builds = "crop" if variant == "crop-anderson" else variant, "", 0
    if variant != "anderson" and (guarded or variant != "crop-anderson"):
        real = system.commutator(mixed.fock, mixed.dm)
        if guarded and not agree(mixed.residual, real):
            remark = "control residual parted"
        if guarded and (abs(weights[-1]) < IGNORED or (remark and kind != "rcrop")):
            kind = "anderson"
    if kind == "rcrop" and real is not None:
        if build is not None:
            mixed = replace(system.evaluate(build(mixed.dm), mixed.dm), previous=mixed.previous)
            real, builds = mixed.residual, 1
        mixed = replace(mixed, residual=real)
    history.push(trial if kind == "anderson" else mixed)
    real_norm = np.nan if real is None else float(np.linalg.norm(real))
    return mixed, Cycle(kind, trial.norm, control, real_norm, weights, remark, 0, builds)
