"""The search for the orbital Hessian's lowest mode. The model proposes modes, and real products decide.

A Rayleigh quotient bounds the lowest eigenvalue from above, so one real product can prove a saddle point.
That there is none rests on the search: on real products with every soft mode of a model that has all the
terms and that they bear out, or else on a search by real products alone.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..linalg.davidson import Davidson, Roots
from .hessian import ROOTS, Hessian, Response

RESIDUAL = 3e-3  # of an eigenvector; its eigenvalue errs by the square of this over the next gap
MODEL_ERROR = 0.01  # Eh; what a model that has every term may miss in an eigenvalue
SOFT = 5 * MODEL_ERROR  # a mode of the model under this gets a real product
MOST_SOFT = 36  # three half-filled d shells have 18; with more, the whole search takes fewer real products
ROUNDS = 60  # of a whole search, which takes about ten
CONFIRMATIONS = 4  # rounds of real products on the model's modes, before the whole search
ANGLE = 0.6  # radians; far enough not to fall back, and short of swapping the two orbitals


@dataclass(frozen=True)
class Mode:
    """The lowest mode found, by real products. `rotation` is its K, with `ANGLE` as the largest angle.

    If the search has not `converged`, a mode that is not `negative` proves nothing.
    """

    eigenvalue: float
    rotation: np.ndarray
    negative: bool
    converged: bool

    @property
    def stable(self) -> bool:
        return self.converged and not self.negative


class ModeSearch:
    """An eigenvalue under `threshold` counts as negative. `real` holds the real products made so far."""

    def __init__(self, hessian: Hessian, real: Response, threshold: float) -> None:
        self.hessian, self._response, self._threshold = hessian, real, threshold
        self.real = hessian.subspace(real)
        self.proposed: Roots | None = None

    def propose(self, model: Response, all_soft: bool = True) -> None:
        """Find the model's lowest mode and, as a verdict needs, `all_soft` ones."""
        if self.hessian.is_empty:
            return
        space = self.hessian.subspace(model)
        roots, converged = self._whole(space)
        # Until a mode that is not soft has been found, there may be further soft ones.
        while all_soft and converged and roots.values[0] > -SOFT and roots.values[-1] < SOFT:
            count = len(roots.values) + ROOTS
            if count > MOST_SOFT:
                return
            space.extend(self.hessian.starts(skipped=count))
            roots, converged = space.converge(count, self.hessian.precondition, _is_converged, ROUNDS)
            if len(roots.values) < count:  # there are no more rotations
                break
        if converged:
            count = max(1, int((roots.values < SOFT).sum()))
            self.proposed = Roots(roots.values[:count], roots.vectors[:count], roots.residuals[:count])

    def decide(self, trust_model: bool) -> Mode:
        if self.hessian.is_empty:
            return Mode(np.inf, self.hessian.rotation(self.hessian.diagonal), False, True)
        roots, converged = self._confirmed(self.proposed) if trust_model and self.proposed else None, True
        if roots is None:
            guesses = self.proposed.vectors if self.proposed else None
            roots, converged = self._whole(self.hessian.subspace(self._response), guesses)
        value, rotation = float(roots.values[0]), self.hessian.rotation(roots.vectors[0])
        return Mode(value, _of_usual_angle(rotation), value < self._threshold, converged)

    def upper_bound(self) -> float:
        """Of the lowest eigenvalue, from one real product with the model's lowest mode."""
        assert self.proposed is not None
        self.real.extend(self.proposed.vectors[:1])
        return float(self.real.roots(1).values[0])

    def _confirmed(self, proposed: Roots) -> Roots | None:
        """The real roots near the model's; None if they contradict it, or stay too close to call."""
        if proposed.values[0] < -SOFT:  # one mode will prove it
            proposed = Roots(proposed.values[:1], proposed.vectors[:1], proposed.residuals[:1])
        self.real.extend(proposed.vectors)
        count = len(proposed.values)
        first = self.real.roots(count)
        if (abs(first.values - proposed.values) + self._slack(first)).max() > MODEL_ERROR:
            return None

        def is_clear(roots: Roots) -> np.ndarray:
            # What is left of a residual can lie along the next mode, which is known only to be not soft.
            fall = np.minimum(roots.norms, roots.norms**2 / np.maximum(SOFT - roots.values, RESIDUAL**2))
            above = roots.values - fall > self._threshold
            return above | (roots.values[0] < self._threshold) | (roots.norms < RESIDUAL)

        roots, clear = self.real.converge(count, self.hessian.precondition, is_clear, CONFIRMATIONS)
        return roots if clear else None

    def _slack(self, roots: Roots) -> np.ndarray:
        """How far each eigenvalue would fall if its vector relaxed, to second order."""
        return (roots.residuals * self.hessian.precondition(roots.residuals, roots.values)).sum(axis=1)

    def _whole(self, space: Davidson, guesses: np.ndarray | None = None) -> tuple[Roots, bool]:
        space.extend(self.hessian.starts(guesses))
        return space.converge(ROOTS, self.hessian.precondition, partial(self._is_settled, space), ROUNDS)

    def _is_settled(self, space: Davidson, roots: Roots) -> np.ndarray:
        """A functional that is not smooth puts noise in the products, below which no residual can fall.

        Exact products would leave no part of a residual within the `space`, so that part measures the noise.
        A root has converged as far as it can once its residual is mostly noise, and its sign is clear.
        """
        noise = np.linalg.norm(roots.residuals @ space.basis.T, axis=1)
        is_clear = 2 * roots.norms < abs(roots.values - self._threshold)
        return _is_converged(roots) | ((roots.norms < 2 * noise) & is_clear)


def way_down(hessian: Hessian, model: Response, excitations: np.ndarray) -> tuple[float, np.ndarray | None]:
    """The `model`'s lowest eigenvalue, and the rotation along its mode if that is clearly negative.

    The search begins along the lowest `excitations`, and proves nothing.
    """

    def is_clear(roots: Roots) -> np.ndarray:
        return roots.norms < np.maximum(abs(roots.values) / 4, MODEL_ERROR)

    if hessian.is_empty:
        return np.inf, None
    space = hessian.subspace(model)
    space.extend(hessian.starts_along(excitations))
    roots, _ = space.converge(1, hessian.precondition, is_clear, ROUNDS)
    value = float(roots.values[0])
    return value, _of_usual_angle(hessian.rotation(roots.vectors[0])) if value < -MODEL_ERROR / 2 else None


def _of_usual_angle(rotation: np.ndarray) -> np.ndarray:
    return rotation * ANGLE / (np.linalg.norm(rotation, 2, axis=(-2, -1)).max() or 1)


def _is_converged(roots: Roots) -> np.ndarray:
    return roots.norms < RESIDUAL
