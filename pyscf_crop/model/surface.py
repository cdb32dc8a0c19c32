"""The model's energy surface about one real point, on which each step is found."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..mixing.rotations import Orbitals
from ..mixing.secant import Secant
from ..mixing.system import Point, System
from ..mixing.trust import TrustRegion
from .minimise import downhill_path
from .paths import Path
from .preconditioner import Preconditioner, by_gaps
from .response import ResponseModel

Shift = Callable[[np.ndarray], np.ndarray | float]  # the level shift for a density
Fill = Callable[[Point], tuple[np.ndarray, float]]  # the density and energy offset for a point's Fock matrix

REACH = 0.15  # the `distance` up to which a model's error is linear in the step
STRAIGHT = 0.1  # a change of the density up to which the trapezoid rule serves; it errs as the cube
NO_MODEL = 0.03  # accuracy to which a surface without a model is worth solving


class Surface:
    """F(D) = F0 + G(D) - G(D0) + C(D - D0), about the `centre` (F0, D0).

    G is the `model`, or zero. C makes F exact at the `others` that lie within reach: for whole
    occupations, in its blocks between the centre's filled and empty orbitals. A level `shift` that is
    part of the problem counts as part of G. A model serves only the surface that was made last. An
    earlier one raises RuntimeError.

    Attributes
    ----------
    accuracy : float
        The share of a residual that is not worth removing.
    misleads : bool
        At the last of the `others`, G was a worse guide than no model at all.
    """

    def __init__(
        self,
        system: System,
        centre: Point,
        model: ResponseModel | None,
        others: Sequence[Point] = (),
        shift: Shift | None = None,
    ) -> None:
        self.system, self.centre, self.model = system, centre, model
        self.accuracy = model.accuracy if model else NO_MODEL
        self._shift = shift or (lambda _: 0.0)
        self._response = model.about(centre.dm) if model else None
        reach = REACH if model else np.inf
        distances = [system.distance(point.dm, centre.dm) for point in others]
        pairs = [(point, distance) for point, distance in zip(others, distances, strict=True) if distance]
        used = [point for point, distance in pairs if distance < reach or point is pairs[-1][0]]
        errors = [point.fock - centre.fock - self._modelled(point.dm) for point in used]
        near = len(used) - bool(pairs and pairs[-1][1] >= reach)
        whole = centre.dm if near and system.is_idempotent(centre.dm) else None
        self._secant = Secant(system, [point.dm - centre.dm for point in used[:near]], errors[:near], whole)
        self.misleads = False
        if model and used:
            with_model, without = (
                np.linalg.norm(system.commutator(error, centre.dm))
                for error in (errors[-1], used[-1].fock - centre.fock)
            )
            self.misleads = bool(with_model > without)
            self._response = model.about(centre.dm)  # so that small steps use the functional's kernel again

    def __call__(self, dm: np.ndarray, offset: float = 0.0) -> Point:
        return replace(self.system.evaluate(self.fock(dm), dm), energy_offset=offset)

    def fock(self, dm: np.ndarray) -> np.ndarray:
        fock = self.centre.fock + self._modelled(dm)
        return fock if self._secant.is_zero else fock + self._secant(dm - self.centre.dm)

    def response_near(self, dm: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The function D -> F(D) - F(`dm`), for small changes. It stays precise however far the centre is."""
        assert self.model is not None and self._secant.is_zero
        response, shift = self.model.near(dm), self._shift(dm)
        return lambda other: response(other) + self._shift(other) - shift

    def with_potential(self, potential: Callable[[np.ndarray], np.ndarray]) -> "Surface":
        """With a term in the Fock matrix that is linear in the density. Both surfaces stay valid."""
        other, centre = copy.copy(self), self.centre
        other._shift = lambda dm: self._shift(dm) + potential(dm)
        other.centre = self.system.evaluate(centre.fock + potential(centre.dm), centre.dm)
        return other

    def preconditioner(self, orbitals: Orbitals) -> Preconditioner:
        """From a gradient in the angles of these `orbitals`, to roughly the angles that would cause it."""
        return self.model.preconditioner(orbitals) if self.model else by_gaps(orbitals)

    def downhill_from(self, start: Point, region: TrustRegion | None = None) -> Path:
        """Ever lower points, by rotations of the orbitals within the `region`."""
        return downhill_path(self.system, self.fock, self.preconditioner, start, region)

    def energy(self, point: Point) -> float:
        """Relative to the centre. Simpson's rule serves where the functional's curvature varies."""
        system, centre = self.system, self.centre
        energy, step = system.energy_step(centre, point), point.dm - centre.dm
        if self.model and self.model.has_functional and system.squared_length(step) > STRAIGHT**2:
            bend = 2 * self.fock(centre.dm + step / 2) - centre.fock - point.fock
            energy += system.trace(bend, step) / 3
        return energy

    def _modelled(self, dm: np.ndarray) -> np.ndarray | float:
        shift = self._shift(dm) - self._shift(self.centre.dm)
        if self._response is None:
            return shift
        return shift + self._response(dm)
