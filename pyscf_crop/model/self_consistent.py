"""Pulay's iteration for F = F(D(F)) on a `Surface`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..linalg.subspace import Subspace
from ..mixing.fractional import damped, next_length
from ..mixing.history import History, Layout
from ..mixing.rotations import LEAST_GAP
from ..mixing.system import Point
from .paths import Path
from .surface import Fill, Surface

DEPTH, STEPS = 20, 60  # a metal has about one sloshing mode for each layer of atoms
PYSCF_SPACE, PYSCF_CYCLES = 8, 50
CLEAR = 2e-3  # a residual from which DIIS goes on to the nearest solution


def diis_path(
    surface: Surface, fill: Fill, start: Point, space: int = DEPTH, steps: int = STEPS // 2
) -> Path:
    """The points that DIIS on the commutator would visit after `start`, with this `space`."""
    history, point = _history(surface, space - 1), start
    for _ in range(steps):
        before, point = point, surface(*fill(_mixed(history, point)))
        yield point, float(np.sqrt(surface.system.squared_length(point.dm - before.dm)))


def end_of_diis(
    surface: Surface, fill: Fill, start: Point, is_known: Callable[[Point], bool] | None = None
) -> tuple[Point, bool]:
    """Where PySCF's DIIS goes from `start`, up to where its state is clear, and whether it gets so far.

    It takes at least one step, since filling the lowest levels may leave even a solution. It stops early at a
    point that `is_known`.
    """
    for point, _ in diis_path(surface, fill, start, PYSCF_SPACE, PYSCF_CYCLES):
        if point.norm < CLEAR or (is_known and is_known(point)):
            return point, True
    return point, False


def smeared_path(surface: Surface, at: Callable[[np.ndarray], Point], start: Point) -> Path:
    """The same for the residual F_out - F_in. `at` gives the point for an F_in, which is its
    ``effective``."""
    system, history, point, length = surface.system, _history(surface, DEPTH), start, 0.5
    for _ in range(STEPS):
        length = next_length(length, point.norm, history.subspace.norms)
        source = damped(system, _mixed(history, replace(point, effective=point.fock)), length).effective
        angle = np.linalg.norm(system.fock_error(source - point.effective)) / LEAST_GAP
        point = at(source)
        yield point, float(angle)


def _mixed(history: History, point: Point) -> Point:
    mixed = history.mix(point)[0] if history else point
    history.push(point)
    return mixed


def _history(surface: Surface, depth: int) -> History:
    layout = Layout(surface.centre.dm.shape, surface.system.open_shell, False)
    return History(Subspace(depth, real=True), layout)
