"""The lowest roots of the real response operator, with few real products.

The model's roots are the first vectors to get real products. The model is then corrected, by the least
symmetric change, to be exact on every such vector, and its roots give the next. This is the subspace
projected approximate matrix method (Shepard, Wagner, Tilson and Minkoff 2001). Energies and residuals are
those of the real products alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .davidson import Davidson, orthonormal_rest
from .eigenproblem import Excitations

FIRST = 1e-3  # residual in the model before any real product; its own error is some three times that
SHARE = 0.005  # of the real residual, to which the corrected model is solved; about what its error leaves
ERRORS = 3  # times the model's largest error among the wanted roots, by which it may misplace another
SPARE = 20  # starts beyond twice the wanted number, so that every symmetry of a low state has some
STEPS = 100  # of one solve in the model
SEEN = 0.1  # norm of the part of a root outside the real subspace, under which its real energy is known


@dataclass(frozen=True)
class Operators:
    """One symmetric operator, or A + B and A - B.

    ``real`` takes rows for each and gives their products; ``model(index, rows)`` does so for one. The values
    are `squared` energies in Casida's form. `diagonal` is that of A, roughly, and need not be exact.
    """

    count: int
    real: Callable[[list[np.ndarray]], list[np.ndarray]]
    model: Callable[[int, np.ndarray], np.ndarray]
    diagonal: np.ndarray
    squared: bool = False


class Spectrum:
    """Looks for `wanted` roots above the `threshold`, and at all that lie less than `margin` higher in the
    model. A subspace of the model has at most about `room` vectors."""

    def __init__(self, operators: Operators, wanted: int, threshold: float, margin: float, room: int) -> None:
        self._operators, self._wanted, self._threshold, self._margin = operators, wanted, threshold, margin
        size, indices = len(operators.diagonal), range(operators.count)
        self._tracked = min(2 * wanted + SPARE, size)
        self._room, self._error = room, 0.0
        self._model = [Davidson(partial(self._corrected, index), size) for index in indices]
        self._real = [Davidson(np.zeros_like, size) for _ in indices]
        self.real_products = self.rounds = 0

    def solve(self, guesses: np.ndarray, tolerance: float, rounds: int, log: Any) -> tuple[Excitations, int]:
        """The real roots, and how many of them lie under the threshold. `guesses` are further starts."""
        diagonal = self._operators.diagonal
        starts = np.zeros((self._tracked, len(diagonal)))
        starts[np.arange(self._tracked), np.argsort(diagonal, kind="stable")[: self._tracked]] = 1
        for space in self._model:
            space.extend(np.vstack([starts, guesses]))
        new = self._proposals(FIRST, -np.inf).vectors
        for self.rounds in range(1, rounds + 1):
            added = self._add(new)
            real = Excitations.lowest(self._real, len(diagonal))
            last = self._last(real.values)
            # A higher root matters until it is sure to stay higher.
            matters = (real.floors(diagonal) <= real.values[last]) & (real.values <= self._top(real.values))
            left = matters & (real.norms > tolerance)
            log.info(
                "CROP round %d  real products= %d  max|r|= %.3g  e= %s",
                *(self.rounds, self.real_products, real.norms[: last + 1].max(), real.values[: last + 1]),
            )
            target = max(SHARE * real.norms[left].max(), tolerance / 3) if left.any() else FIRST
            proposed = self._proposals(min(target, FIRST), real.values[left].max(initial=-np.inf))
            outside = np.linalg.norm(self._outside(0, proposed.vectors[0]), axis=1)
            unseen = proposed.vectors[:, outside > SEEN * np.linalg.norm(proposed.vectors[0], axis=1)]
            # Each unfinished root is replaced by its part in the model's roots, whatever their order.
            improved = real.vectors[:, left] @ proposed.vectors[::-1].swapaxes(1, 2) @ proposed.vectors
            new = np.concatenate([unseen, improved], axis=1)
            if not (new.size and added):
                break
        self.complete = not unseen.size
        return real, int((real.values <= self._threshold).sum())

    def _last(self, values: np.ndarray) -> int:
        """The index of the highest wanted root."""
        return min(int((values <= self._threshold).sum()) + self._wanted, len(values)) - 1

    def _top(self, values: np.ndarray) -> float:
        """The value up to which the model's error could bring a root under the highest wanted."""
        highest = values[self._last(values)]
        unit = 2 * np.sqrt(abs(highest)) if self._operators.squared else 1.0
        return float(highest + max(self._margin * unit, ERRORS * self._error))

    def _proposals(self, target: float, sharp: float) -> Excitations:
        """The model's roots up to the margin. Those up to `sharp` have the `target` as their residual."""
        diagonal = self._operators.diagonal
        for _ in range(STEPS):
            roots = Excitations.lowest(self._model, self._tracked)
            top = max(self._top(roots.values), sharp)
            near = roots.floors(diagonal) <= top
            self._tracked = max(self._tracked, int((roots.values <= top).sum()) + SPARE)
            left = near & (roots.norms > np.where(roots.values <= sharp + FIRST, target, FIRST))
            if not left.any():
                break
            self._make_room(roots)
            spaces = list(
                zip(self._model, roots.corrections(left, diagonal), roots.residuals[:, left], strict=True)
            )
            if not (sum(s.extend(c) for s, c, _ in spaces) or sum(s.extend(r) for s, _, r in spaces)):
                break
        kept = roots.values <= top
        return Excitations(roots.values[kept], roots.vectors[:, kept], roots.residuals[:, kept])

    def _make_room(self, roots: Excitations) -> None:
        for space, real, vectors in zip(self._model, self._real, roots.vectors, strict=True):
            if len(space.basis) > max(self._room, 3 * len(vectors) + len(real.basis)):
                kept = np.linalg.qr(space.basis @ np.vstack([real.basis, vectors]).T)[0].T
                space.basis, space.products = kept @ space.basis, kept @ space.products

    def _add(self, vectors: np.ndarray) -> bool:
        """Take the real products of what is new in `vectors`, and correct the model by them."""
        new = [
            orthonormal_rest(self._outside(i, rows), self._real[i].basis) for i, rows in enumerate(vectors)
        ]
        if not (count := max(map(len, new))):
            return False
        for index, (rows, products) in enumerate(zip(new, self._operators.real(new), strict=True)):
            model, real = self._model[index], self._real[index]
            error = products - rows @ model.basis.T @ model.products
            within = error @ rows.T
            if not self.real_products and len(rows):
                self._error = max(self._error, float(abs(np.linalg.eigvalsh(within + within.T)).max()) / 2)
            error -= within @ rows / 2
            model.products += model.basis @ error.T @ rows + model.basis @ rows.T @ error
            real.add(rows, products)
        self.real_products += count
        return True

    def _outside(self, index: int, rows: np.ndarray) -> np.ndarray:
        """The part of `rows` outside the real subspace, or zero where that is only rounding."""
        basis = self._real[index].basis
        rest = rows - rows @ basis.T @ basis
        return rest * (np.linalg.norm(rest, axis=1, keepdims=True) > 1e-11)

    def _corrected(self, index: int, rows: np.ndarray) -> np.ndarray:
        """The model's products with new `rows`, made symmetric with those of its subspace. That gives them
        the correction, and removes what single precision makes of a diffuse basis."""
        space, products = self._model[index], self._operators.model(index, rows)
        products += (rows @ space.products.T - products @ space.basis.T) @ space.basis
        within = products @ rows.T
        return products + (within.T - within) / 2 @ rows
