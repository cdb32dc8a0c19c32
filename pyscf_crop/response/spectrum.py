"""The lowest roots of the real response operator, with few real products.

The model's roots are the first vectors to get real products. The model is then corrected, by the least
symmetric change, to be exact on every such vector, and its roots give the next. This is the subspace
projected approximate matrix method (Shepard, Wagner, Tilson and Minkoff 2001). Energies and residuals are
those of the real products alone.

Which of the higher roots need a real product is measured too. For the error E of the model and a sum v of its
higher roots u with random signs, u . E v is about the error of each (Hutchinson's estimate of a diagonal).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..linalg.davidson import Davidson, Roots, orthonormal_rest
from .eigenproblem import Excitations

FIRST = 1e-3  # residual in the model before any real product; its own error is some three times that
SHARE = 0.005  # of the real residual, to which the corrected model is solved; about what its error leaves
ERRORS = 3  # times its measured error, by which the model may misplace a root
PROBES = 2  # real products that measure those errors; in one alone, an error may cancel by chance
PROBED = 0.3  # Eh above the highest wanted root; no term that the model lacks moves a root further
LEAST_MARGIN = 0.002  # Eh; roots as near as this are not told apart at a residual of FIRST
# A root with the residual r has at most r / d of a state that lies d lower. It is refined down to this share.
HIDDEN = 0.3
UNTOUCHED = 0.1  # the same share for a random start, which has less of any one state to begin with
SPARE = 20  # starts beyond twice the wanted number, so that every symmetry of a low state has some
STEPS = 100  # of one solve in the model
SEEN = 0.1  # norm of the part of a root outside the real subspace, under which its real energy is known


@dataclass(frozen=True)
class Operators:
    """One symmetric operator, or A + B and A - B.

    ``real`` takes rows for each and gives their products; ``model(index, rows)`` does so for one, or with
    no index for A. The values are `squared` energies in Casida's form. `diagonal` is the model's, of A.
    ``are_states`` tells which of some roots count as excited states.
    """

    count: int
    real: Callable[[list[np.ndarray]], list[np.ndarray]]
    model: Callable[[int | None, np.ndarray], np.ndarray]
    diagonal: np.ndarray
    are_states: Callable[[Excitations], np.ndarray]
    squared: bool = False


class Spectrum:
    """Looks for the `wanted` lowest states. A subspace of the model has at most about `room` vectors.

    Attributes
    ----------
    complete : bool
        Every root that might lie under the highest wanted has had a real product.
    """

    def __init__(self, operators: Operators, wanted: int, room: int) -> None:
        self._operators, self._wanted, self._room = operators, wanted, room
        size, indices = len(operators.diagonal), range(operators.count)
        self._tracked = min(2 * wanted + SPARE, size)
        self._model = [Davidson(partial(self._corrected, index), size) for index in indices]
        self._real = [Davidson(np.zeros_like, size) for _ in indices]
        self._doubtful = -np.inf  # the highest root of the model that its error could make a wanted one
        self.real_products = self.rounds = 0
        self.complete = False
        self._random = np.random.default_rng(0)

    def solve(self, guesses: np.ndarray, tolerance: float, rounds: int, log: Any) -> Excitations:
        """The roots in the subspace of the real products. `guesses` are further starts."""
        diagonal, self._negligible = self._operators.diagonal, np.clip(tolerance / 100, 1e-14, 1e-11)
        starts = np.zeros((self._tracked, len(diagonal)))
        starts[np.arange(self._tracked), np.argsort(diagonal, kind="stable")[: self._tracked]] = 1
        for space in self._model:
            space.extend(np.vstack([starts, guesses]))
        roots = self._proposals(FIRST, -np.inf)[0]
        while self._reach_outside(top := self._top(roots)):
            roots = self._proposals(FIRST, -np.inf)[0]
            if self._top(roots) > top - self._in_units(FIRST, top):  # that has brought no lower root
                break
        new = roots.vectors
        for self.rounds in range(1, rounds + 1):
            added = self._add(new)
            real = Excitations.lowest(self._real, len(diagonal))
            highest, are_states = self._highest(real), self._operators.are_states(real)
            # A higher root matters until it is sure to stay higher. One that is no state need only be known.
            matters = (real.forecasts(diagonal) <= highest + tolerance) & (real.values <= self._top(real))
            left = matters & (real.norms > np.where(are_states, tolerance, max(tolerance, FIRST / 3)))
            log.info(
                "CROP round %d  real products= %d  max|r|= %.3g  e= %s",
                *(self.rounds, self.real_products, real.norms[matters].max(), real.values[matters]),
            )
            target = max(SHARE * real.norms[left].max(), tolerance / 3) if left.any() else FIRST
            proposed, searched = self._proposals(min(target, FIRST), real.values[left].max(initial=-np.inf))
            outside = np.linalg.norm(self._outside(0, proposed.vectors[0]), axis=1)
            unseen = proposed.vectors[:, outside > SEEN * np.linalg.norm(proposed.vectors[0], axis=1)]
            # Each unfinished root is replaced by its part in the model's roots, whatever their order.
            improved = real.vectors[:, left] @ proposed.vectors[::-1].swapaxes(1, 2) @ proposed.vectors
            new = np.concatenate([unseen, improved], axis=1)
            if not (new.size and added):
                break
        self.complete = searched and not unseen.size
        return real

    def _highest(self, roots: Excitations) -> float:
        """The value of the highest wanted state; infinite if there are not so many among the `roots`."""
        values = roots.values[self._operators.are_states(roots)]
        return float(values[self._wanted - 1]) if len(values) >= self._wanted else np.inf

    def _in_units(self, energy: float, value: float) -> float:
        """What this change of `energy` adds to a root's `value`."""
        return energy * (2 * np.sqrt(abs(value)) + energy) if self._operators.squared else energy

    def _top(self, roots: Excitations) -> float:
        """The value up to which a root gets a real product."""
        highest = self._highest(roots)
        return max(highest, self._doubtful) + self._in_units(LEAST_MARGIN, highest)

    def _proposals(self, target: float, sharp: float) -> tuple[Excitations, bool]:
        """The model's roots up to the top, and whether the search for them has ended.

        Those up to `sharp` have the `target` as their residual.
        """
        diagonal = self._operators.diagonal
        for _ in range(STEPS):
            roots = Excitations.lowest(self._model, self._tracked)
            top = max(self._top(roots), sharp)
            self._tracked = max(self._tracked, int((roots.values <= top).sum()) + SPARE)
            near = roots.norms > HIDDEN * (roots.values - top)
            left = roots.take(near & (roots.norms > np.where(roots.values <= sharp + FIRST, target, FIRST)))
            if not len(left.values):
                break
            self._make_room(roots)
            spaces = list(zip(self._model, left.corrections(diagonal), left.residuals, strict=True))
            if not (sum(s.extend(c) for s, c, _ in spaces) or sum(s.extend(r) for s, _, r in spaces)):
                break
        return roots.take(roots.values <= top), bool((left.norms <= FIRST).all())

    def _reach_outside(self, top: float) -> bool:
        """Add the model's lowest vector outside its subspace. False if there is none.

        Davidson's method never enters a block of the matrix in which none of its starts has an element, such
        as another symmetry or a distant fragment. So A is minimised in the rest of the space, from a random
        vector, which has a part in every block.
        """
        diagonal, basis = self._operators.diagonal, self._model[0].basis
        width = self._in_units(PROBED, diagonal.min())

        def outside(rows: np.ndarray) -> np.ndarray:
            return rows - rows @ basis.T @ basis

        def times_a(rows: np.ndarray) -> np.ndarray:
            return outside(self._operators.model(None, rows))

        def precondition(residuals: np.ndarray, _: np.ndarray) -> np.ndarray:
            return outside(residuals / (np.maximum(diagonal - top, 0) + width / 3))

        def is_clear(roots: Roots) -> np.ndarray:
            return (roots.values < top) | (roots.norms < UNTOUCHED * (roots.values - top))

        if len(basis) == len(diagonal) or not np.isfinite(top):
            return False
        start = self._random.normal(size=(1, len(diagonal))) / (np.maximum(diagonal - top, 0) + width) ** 2
        rest = Davidson(times_a, len(diagonal))
        if not rest.extend(outside(start)):
            return False
        lowest = rest.converge(1, precondition, is_clear, STEPS)[0]
        for space in self._model:
            space.extend(lowest.vectors)
        return True

    def _higher_roots(self) -> tuple[Excitations, float]:
        """The model's roots from the top up, however rough; and its highest wanted value."""
        roots = Excitations.lowest(self._model, len(self._operators.diagonal))
        highest = self._highest(roots)
        ceiling = highest + self._in_units(PROBED, highest)
        return roots.take((roots.values > self._top(roots)) & (roots.values < ceiling)), highest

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
        if not max(map(len, new)):
            return False
        all_products = self._products(new) if self.real_products else self._products_with_probes(new)
        for rows, products, model, real in zip(new, all_products, self._model, self._real, strict=True):
            error = products - rows @ model.basis.T @ model.products
            error -= error @ rows.T @ rows / 2
            model.products += model.basis @ error.T @ rows + model.basis @ rows.T @ error
            real.add(rows, products)
        return True

    def _products(self, rows: list[np.ndarray]) -> list[np.ndarray]:
        self.real_products += max(map(len, rows))
        return self._operators.real(rows)

    def _products_with_probes(self, new: list[np.ndarray]) -> list[np.ndarray]:
        """The first real products. The same pass measures the model's error for each higher root."""
        higher, highest = self._higher_roots()
        count = min(PROBES, len(higher.values))
        if not count:
            return self._products(new)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, len(higher.values)))
        probes = signs @ higher.vectors
        products = self._products([np.vstack(rows) for rows in zip(probes, new, strict=True)])
        differences = np.array([real[:count] for real in products]) - signs @ higher.products
        errors = abs(differences @ higher.vectors.swapaxes(1, 2)).mean(axis=0).max(axis=0)

        # The highest wanted root itself may lie higher than the model has it.
        rise = max(
            abs(
                np.linalg.eigvalsh(rows @ real[count:].T - rows @ space.basis.T @ space.products @ rows.T)
            ).max(initial=0)
            for rows, real, space in zip(new, products, self._model, strict=True)
        )
        doubtful = higher.values - ERRORS * errors <= highest + rise
        self._doubtful = higher.values[doubtful].max(initial=-np.inf)
        return [real[count:] for real in products]

    def _outside(self, index: int, rows: np.ndarray) -> np.ndarray:
        """The part of `rows` outside the real subspace, or zero where that is only rounding."""
        basis = self._real[index].basis
        rest = rows - rows @ basis.T @ basis
        return rest * (np.linalg.norm(rest, axis=1, keepdims=True) > self._negligible)

    def _corrected(self, index: int, rows: np.ndarray) -> np.ndarray:
        """The model's products with new `rows`, made symmetric with those of its subspace. That gives them
        the correction, and removes what single precision makes of a diffuse basis."""
        space, products = self._model[index], self._operators.model(index, rows)
        products += (rows @ space.products.T - products @ space.basis.T) @ space.basis
        within = products @ rows.T
        return products + (within.T - within) / 2 @ rows
