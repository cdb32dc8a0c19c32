"""What the history says about the model's error.

Each entry gives a step d = D_j - D0, and the error e = F_j - F0 - G(d) that the model makes along it. The
correction C is the least symmetric map with C(d) = e for each: Powell's update, for many secants. Then
F0 + G + C reproduces every mixed pair of the history, and is still the derivative of an energy. Without a
model, it is the augmented Roothaan-Hall method (Høst et al. 2008).
"""

import numpy as np

from ..support.threads import product
from .system import System, adjoint

INDEPENDENT = 0.03  # share of a step that must be new, for its error to stand clear of the others' curvature


class Secant:
    """`steps` and `errors` are in the atomic orbitals. Where they conflict, the shorter step wins.

    Given an idempotent density `dm`, it learns only the errors between its filled and its empty orbitals. A
    rough functional has huge errors among the empty ones, which a longer step would magnify.
    """

    def __init__(
        self, system: System, steps: list[np.ndarray], errors: list[np.ndarray], dm: np.ndarray | None = None
    ) -> None:
        self._system, errors = system, [system.to_orthonormal(error) for error in errors]
        if dm is not None:
            filled = system.orthonormal(dm) / system.capacity(dm)
            halves = [product(filled, error, np.eye(filled.shape[-1]) - filled) for error in errors]
            errors = [half + adjoint(half) for half in halves]
        pairs = [
            (system.symmetric_part(system.orthonormal(step)), system.symmetric_part(error))
            for step, error in zip(steps, errors, strict=True)
        ]
        self._steps: list[np.ndarray] = []
        self._errors: list[np.ndarray] = []
        dot = system.trace
        for step, error in sorted(pairs, key=lambda pair: dot(pair[0], pair[0])):
            whole = dot(step, step)
            for other, its_error in zip(self._steps, self._errors, strict=True):
                share = dot(other, step)
                step, error = step - share * other, error - share * its_error
            if (new := dot(step, step)) > INDEPENDENT**2 * whole:
                self._steps.append(step / np.sqrt(new))
                self._errors.append(error / np.sqrt(new))
        overlaps = np.array([[dot(e, d) for d in self._steps] for e in self._errors]).reshape(
            [len(self._steps)] * 2
        )
        self._within = np.tril(overlaps) + np.tril(overlaps, -1).T
        # As operators in the atomic orbitals, they have the same products with a density there.
        self._steps, self._errors = (
            [system.from_orthonormal(vector) for vector in vectors] for vectors in (self._steps, self._errors)
        )

    @property
    def is_zero(self) -> bool:
        return not self._steps

    def __call__(self, change: np.ndarray) -> np.ndarray:
        """C(`change`), both in the atomic orbitals."""
        along, across = (
            np.array([self._system.trace(vector, change) for vector in vectors])
            for vectors in (self._steps, self._errors)
        )
        terms = zip([*along, *(across - self._within @ along)], [*self._errors, *self._steps], strict=True)
        return sum((share * vector for share, vector in terms), np.zeros_like(change))
