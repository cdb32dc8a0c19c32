"""A state that need be no minimum: by maximum overlap, a user's rule, or a level shift on their guess.

The step looks for a zero of the model's gradient in the rotations of the present orbitals. It diagonalises
nothing, so it cannot pick the wrong orbitals on the way. Anderson's iteration finds the zero whatever the
signs of the curvatures, with the orbital gaps and their signs as its preconditioner. Far from the solution,
the other orbitals first relax about a frozen hole and electron, so that the state cannot collapse meanwhile.
"""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ....linalg.crop import Keep, crop_update
from ....linalg.subspace import Subspace
from ....mixing.determinant import Determinant
from ....mixing.problem import Problem
from ....mixing.rotations import Orbitals
from ....mixing.system import SAME_STATE, Point
from ....model.minimise import downhill_path
from ....model.paths import Path, end_of, follow
from ....model.preconditioner import Preconditioner
from ....model.self_consistent import diis_path
from ....model.surface import Surface
from ...pyscf_loop.occupations import Occupations
from .step import Step

KEEP: Keep = "trial"  # Anderson's history, which takes fewer steps here than CROP's
DEPTH, STEPS = 20, 60
LONGEST = 0.2  # norm of one rotation, over which the gradient is still nearly linear
SMALLEST_GAP = 0.2  # Eh; the response of the potential changes a smaller gap by as much as its size
FARTHEST = 0.7  # the `distance` at which an orbital is more like another than like itself
# The residual of the other orbitals, at which the hole and the electron are set free. Going further downhill
# could pass the nearest solution, if that is a saddle point in the other orbitals too.
RELEASED = 0.1


def stationary_step(surface: Surface, start: Point, fill: Occupations) -> Step | None:
    """From the point `start` of the `surface`, which has whole occupations. None if no solution is near."""
    system, orbitals = surface.system, Orbitals(surface.system, start)

    zero_from = partial(nearest_solution, surface, start, fill.problem)
    is_free = _beside_excitation(orbitals)
    is_far = start.norm > RELEASED and not is_free.all()
    point = zero_from(_relaxed(surface, start, orbitals, is_free) if is_far else start)
    if point is None and is_free.all():  # its levels obey the aufbau rule, so it may well be a minimum
        point = zero_from(_flattest_downhill(surface, start))
    if point is None:
        return None
    return Step(fill.shifted(Orbitals(system, point).settled()), surface.energy(point))


def nearest_solution(
    surface: Surface, start: Point, problem: Problem, via: Point | None = None, scale: float = 0.0
) -> Point | None:
    """The zero of the gradient next to `start`, if there is one. It is sought `via` that point, if given.

    The model's accuracy is relative to the residual `scale`, which by default is that of `start`.
    """
    first = start if via is None else via
    point, solved = follow(
        _anderson_path(surface, first), first, problem, surface.accuracy, scale or start.norm
    )
    return point if solved and surface.system.distance(point.dm, start.dm) < FARTHEST else None


def shared_occupations_step(surface: Surface, present: Point, fill: Occupations) -> Step | None:
    """For a rule that shares electrons between levels: the solution that mixing finds on the `surface`. If
    the rule itself cannot be applied, that must be in the `present` state."""
    start = surface(*fill.with_shift(surface.centre))
    point, solved = follow(diis_path(surface, fill.with_shift, start), start, fill.problem, surface.accuracy)
    if not (solved and (fill.follows_rule or surface.system.distance(point.dm, present.dm) < SAME_STATE)):
        return None
    return Step(fill.shifted(point))


def _beside_excitation(orbitals: Orbitals) -> np.ndarray:
    """Which pairs of orbitals have neither a hole nor an excited electron ("freeze and release",
    arXiv:2501.18568). Those are the orbitals whose occupations differ from what the aufbau rule gives."""
    ranks = np.where(orbitals.present, orbitals.levels, np.inf).argsort().argsort()
    is_usual = orbitals.occupations == np.take_along_axis(-np.sort(-orbitals.occupations), ranks, axis=-1)
    if len(orbitals.vectors) < len(is_usual):  # the two spins share their orbitals
        is_usual = is_usual.all(axis=0, keepdims=True)
    return is_usual[..., :, None] & is_usual[..., None, :]


def _relaxed(surface: Surface, start: Point, orbitals: Orbitals, is_free: np.ndarray) -> Point:
    """Downhill along the rotations that are free, until their residual is under `RELEASED`."""
    system = surface.system
    first = replace(start, residual=orbitals.part(start.residual, is_free))
    path = downhill_path(system, surface.fock, surface.preconditioner, start, None, is_free)
    point = end_of(islice(path, STEPS), first, RELEASED)
    return system.evaluate(point.fock, point.dm)


def _flattest_downhill(surface: Surface, start: Point) -> Point:
    """Downhill from `start`, until the gradient has fallen tenfold.

    The way may instead pass close by a saddle point, and go on to another state. The result is then the point
    with the smallest gradient before that. Points close to `start` do not count, since it has no zero nearby.
    """
    system, point, flattest = surface.system, start, None
    for point, _ in islice(surface.downhill_from(start), STEPS):
        distance = system.distance(point.dm, start.dm)
        if distance >= FARTHEST and flattest is not None:
            return flattest
        if point.norm < start.norm / 10:
            break
        if SAME_STATE < distance < FARTHEST and (flattest is None or point.norm < flattest.norm):
            flattest = point
    return point


def _anderson_path(surface: Surface, start: Point) -> Path:
    """Each gradient is taken in the orbitals as they have turned, so the preconditioner stays valid."""
    orbitals, history = Orbitals(surface.system, start), Subspace(DEPTH, real=True)
    first = determinant = Determinant.of(surface.system, orbitals)
    precondition, point, shape = _preconditioner(surface, orbitals), start, first.is_free.shape
    angles = np.zeros(first.is_free.size, start.residual.dtype)
    for _ in range(STEPS):
        plain = -first.symmetric_part(precondition(determinant.angles_of(point.residual)))
        mixed, rest, _ = crop_update(history, angles, plain.ravel(), KEEP)
        step = mixed + rest - angles
        norm = np.sqrt(2) * float(np.linalg.norm(step))  # K has each angle twice
        angles = angles + step * min(1.0, LONGEST / (norm or 1))
        determinant = first.turned(angles.reshape(shape))
        point = surface(determinant.density())
        yield point, min(norm, LONGEST)


def _preconditioner(surface: Surface, orbitals: Orbitals) -> Preconditioner:
    """The model's own for a rotation over a wide gap, and for any other that gap with its sign."""
    usual = surface.preconditioner(orbitals)

    def precondition(angles: np.ndarray) -> np.ndarray:
        gaps = orbitals.gaps[..., : angles.shape[-1]]
        is_wide = gaps >= SMALLEST_GAP
        by_gaps = angles / np.copysign(np.maximum(abs(gaps), SMALLEST_GAP), gaps)
        return np.where(is_wide, usual(angles * is_wide), by_gaps)

    return precondition
