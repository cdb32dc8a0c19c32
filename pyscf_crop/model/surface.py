"""The model's energy surface about one real point, on which each step is found."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace

import numpy as np

from ..mixing.secant import Secant
from ..mixing.system import Point, System
from ..mixing.trust import SHORT_STEP
from .allowance import Allowance
from .interface import NotApplicable
from .response import ResponseModel

Shift = Callable[[np.ndarray], np.ndarray | float]  # the level shift for a density

REACH = 0.15  # the `distance` up to which a model's error is linear in the step
NO_MODEL = 0.03  # accuracy to which a surface without a model is worth solving


class Surface:
    """F(D) = F0 + G(D) - G(D0) + C(D - D0) + p S (D - D0) S, about the `centre` (F0, D0).

    G is the `model`, or zero. C makes it exact at the `others` that lie within reach, and p is the `penalty`.
    A level `shift` that is part of the problem counts as part of G.

    Attributes
    ----------
    allowance : Allowance
        The run's, which each evaluation spends from.
    accuracy : float
        The share of a residual that is not worth removing.
    misled : bool
        At the nearest of the `others`, G was a worse guide than no model at all.
    allowed : callable
        The part of a residual that a step may remove; by default all.
    """

    def __init__(
        self,
        system: System,
        centre: Point,
        model: ResponseModel | None,
        allowance: Allowance,
        penalty: float,
        others: Iterable[Point] = (),
        shift: Shift | None = None,
        resolution: float = 0.0,
    ) -> None:
        self.resolution = resolution
        self.system, self.centre, self.penalty, self.model = system, centre, penalty, model
        self.allowance, self.accuracy = allowance, model.accuracy if model else NO_MODEL
        self._shift = shift or (lambda _: 0.0)
        self.allowed: Callable[[np.ndarray], np.ndarray] = lambda residual: residual
        self._capacity = system.capacity(centre.dm)
        self._response = model.about(centre.dm) if model else None
        reach = REACH if model else np.inf
        near = [point for point in others if 0 < system.distance(point.dm, centre.dm) < reach]
        errors = [point.fock - centre.fock - self._modelled(point.dm) for point in near]
        self._secant = Secant(system, [point.dm - centre.dm for point in near], errors)
        self.misled = False
        if model and near:
            sizes = [
                np.linalg.norm(system.commutator(f, centre.dm))
                for f in (errors[-1], near[-1].fock - centre.fock)
            ]
            self.misled = bool(sizes[0] > sizes[1])
            self._response = model.about(centre.dm)  # so that small steps use the functional's kernel again

    def __call__(self, dm: np.ndarray, offset: float = 0.0) -> Point:
        point = self.system.evaluate(self.fock(dm), dm)
        return replace(point, residual=self.allowed(point.residual), energy_offset=offset)

    def uncorrected(self) -> "Surface":
        """Without C, for other states: it was measured near the centre, and says nothing about them."""
        other = copy(self)
        other._secant = Secant(self.system, [], [])
        return other

    def fock(self, dm: np.ndarray) -> np.ndarray:
        system, fock = self.system, self.centre.fock + self._modelled(dm)
        if self.penalty or not self._secant.is_zero:
            change = system.orthonormal(dm - self.centre.dm)
            fock = fock + system.from_orthonormal(
                self._secant(change) + self.penalty / self._capacity * change
            )
        return fock

    def energy(self, point: Point) -> float:
        """Relative to the centre. Simpson's rule serves where the functional's curvature varies."""
        system, centre = self.system, self.centre
        energy, step = system.energy_step(centre, point), point.dm - centre.dm
        if self.model and self.model.has_functional and system.squared_length(step) > SHORT_STEP**2:
            bend = 2 * self.fock(centre.dm + step / 2) - centre.fock - point.fock
            energy += system.trace(bend, step) / 3
        return energy

    def bias(self, point: Point) -> float:
        """What the model's stiffness adds to the energy, and must not count against another state."""
        if self.model is None:
            return 0.0
        return self.model.stiffness * self.system.squared_length(point.dm - self.centre.dm) / 2

    def _modelled(self, dm: np.ndarray) -> np.ndarray | float:
        shift = self._shift(dm) - self._shift(self.centre.dm)
        self.allowance.spend(in_model=self.model is not None)
        if self.model is None or self._response is None:
            return shift
        change, s = self._response(dm), self.system.overlap
        if not np.isfinite(change).all():
            raise NotApplicable("it gave NaN or infinity")
        return shift + change + self.model.stiffness / self._capacity * (s @ (dm - self.centre.dm) @ s)
