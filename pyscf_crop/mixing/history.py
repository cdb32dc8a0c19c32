"""SCF points in the shared `Subspace`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..linalg.crop import crop_update
from ..linalg.subspace import Subspace
from .system import Point


@dataclass(frozen=True)
class Layout:
    """How a point lies in a flat payload: effective Fock matrix, previous Fock matrix (if damped), the
    two spins' Fock matrices (if the shell is open), density, energy offset."""

    shape: tuple[int, ...]
    open_shell: bool
    damped: bool

    @property
    def effective_size(self) -> int:
        return int(np.prod(self.shape[1:] if self.open_shell else self.shape))

    def pack(self, point: Point) -> np.ndarray:
        parts = [point.effective]
        parts += [point.effective if point.previous is None else point.previous] if self.damped else []
        parts += [point.fock] if self.open_shell else []
        return np.concatenate([*parts, point.dm, [point.energy_offset]], axis=None)

    def unpack(self, payload: np.ndarray, residual: np.ndarray) -> Point:
        blocks = payload[:-1].reshape(-1, *self.shape[1:])
        spins = self.shape[0]
        width = 1 if self.open_shell else spins
        effective = blocks[:width]
        fock = blocks[-2 * spins : -spins] if self.open_shell else effective
        previous = blocks[width : 2 * width] if self.damped else None
        return Point(fock, blocks[-spins:], residual, effective, previous, float(payload[-1].real))


class History:
    """Stores and mixes points. Those it yields are views, valid until it changes."""

    def __init__(self, subspace: Subspace, layout: Layout) -> None:
        self.subspace, self.layout = subspace, layout

    def __len__(self) -> int:
        return len(self.subspace)

    def __iter__(self) -> Iterator[Point]:
        return (self.layout.unpack(self.subspace.x(i), self.subspace.f(i)) for i in range(len(self)))

    def mix(self, trial: Point) -> tuple[Point, np.ndarray]:
        """The mixed point and its weights. The history is as it was."""
        x, f, weights = crop_update(self.subspace, self.layout.pack(trial), trial.residual, "neither")
        return self.layout.unpack(x, f), weights

    def clear(self) -> None:
        self.subspace.keep_newest(0)

    def pop(self) -> Point:
        point = self.layout.unpack(self.subspace.x(-1).copy(), self.subspace.f(-1).copy())
        self.subspace.drop(-1)
        return point

    def push(self, point: Point) -> None:
        self.subspace.push(self.layout.pack(point), point.residual)
