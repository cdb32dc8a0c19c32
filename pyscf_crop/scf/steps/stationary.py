"""A state that need be no minimum: by maximum overlap, a user's rule, or a level shift on their guess.

The step looks for a zero of the model's gradient in the rotations of the present orbitals. It diagonalises
nothing, so it cannot pick the wrong orbitals on the way. Anderson's iteration finds the zero whatever the
signs of the curvatures, with the orbital gaps and their signs as its preconditioner. Far from the solution,
the other orbitals first relax about a frozen hole and electron, so that the state cannot collapse meanwhile.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...linalg.crop import Keep, crop_update
from ...linalg.subspace import Subspace
from ...mixing.rotations import Orbitals, rotated
from ...mixing.system import SAME_STATE, Point
from ...model.minimise import downhill_path
from ...model.paths import Path, end_of, follow
from ...model.self_consistent import diis_path
from ...model.surface import Surface
from ..filling import Occupations
from .step import Step

KEEP: Keep = "trial"  # Anderson's history, which takes fewer steps here than CROP's
DEPTH, STEPS = 20, 60
LONGEST = 0.2  # norm of one rotation, over which the gradient is still nearly linear
SMALLEST_GAP = 0.2  # Eh; the response of the potential changes a smaller gap by as much as its size
FARTHEST = 0.7  # the `distance` at which an orbital is more like another than like itself
RELEASED = 0.03  # residual of the other orbitals, at which the hole and the electron are set free


def stationary_step(surface: Surface, start: Point, fill: Occupations) -> Step | None:
    """From the point `start` of the `surface`, which has whole occupations. None if no solution is near."""
    system, point = surface.system, start
    if start.norm > RELEASED:
        point = _relaxed_around_excitation(surface, start)
    point, solved = follow(_anderson_path(surface, point), point, fill.problem, surface.accuracy, start.norm)
    if not solved or system.distance(point.dm, start.dm) > FARTHEST:
        return None
    settled = Orbitals(system, point).settled()
    return Step(fill.shifted(settled), surface.energy(point))


def shared_occupations_step(surface: Surface, present: Point, fill: Occupations) -> Step | None:
    """For a rule that shares electrons between levels: the solution that mixing finds on the `surface`. If
    the rule itself cannot be applied, that must be in the `present` state."""
    start = surface(*fill.with_shift(surface.centre))
    point, solved = follow(diis_path(surface, fill.with_shift, start), start, fill.problem, surface.accuracy)
    if not (solved and (fill.follows_rule or surface.system.distance(point.dm, present.dm) < SAME_STATE)):
        return None
    return Step(fill.shifted(point))


def _relaxed_around_excitation(surface: Surface, start: Point) -> Point:
    """The minimum with the hole and the electron frozen ("freeze and release", arXiv:2501.18568).

    These are the orbitals whose occupations differ from those of the aufbau rule.
    """
    system, orbitals = surface.system, Orbitals(surface.system, start)
    ranks = np.where(orbitals.present, orbitals.levels, np.inf).argsort().argsort()
    by_aufbau = np.take_along_axis(-np.sort(-orbitals.occupations), ranks, axis=-1)
    is_frozen = orbitals.occupations != by_aufbau
    if not is_frozen.any():
        return start
    if system.open_shell:
        is_frozen = is_frozen.any(axis=0, keepdims=True)
    is_free = ~is_frozen[..., :, None] & ~is_frozen[..., None, :]
    usual = surface.preconditioner(start)

    def constrained(point: Point) -> Point:
        return replace(point, residual=orbitals.part(point.residual, is_free))

    def precondition(residual: np.ndarray) -> np.ndarray:
        return orbitals.part(usual(residual), is_free)

    first = constrained(start)
    path = downhill_path(system, lambda dm: constrained(surface(dm)), lambda _: precondition, first)
    point = end_of(path, first, RELEASED)
    return system.evaluate(point.fock, point.dm)


def _anderson_path(surface: Surface, start: Point) -> Path:
    system, history, precondition = (
        surface.system,
        Subspace(DEPTH, real=True),
        _preconditioner(surface, start),
    )
    rotation, point = np.zeros_like(start.residual), start
    for _ in range(STEPS):
        mixed, rest, _ = crop_update(history, rotation, -precondition(point.residual), KEEP)
        step = mixed + rest - rotation
        angle = min(float(np.linalg.norm(step)), LONGEST)
        rotation = rotation + step * angle / (np.linalg.norm(step) or 1)
        point = surface(rotated(system, start.dm, rotation))
        yield point, angle


def _preconditioner(surface: Surface, point: Point) -> Callable[[np.ndarray], np.ndarray]:
    """The model's own for a rotation over a wide gap, and for any other that gap with its sign."""
    orbitals = Orbitals(surface.system, point)
    is_small = (orbitals.gaps < SMALLEST_GAP) & (orbitals.steps != 0)
    inverse_gaps = is_small / np.copysign(np.maximum(abs(orbitals.gaps), SMALLEST_GAP), orbitals.gaps)
    usual = surface.preconditioner(point)

    def precondition(residual: np.ndarray) -> np.ndarray:
        others = orbitals.part(usual(orbitals.part(residual, ~is_small)), ~is_small)
        return others + orbitals.part(residual, inverse_gaps)

    return precondition
