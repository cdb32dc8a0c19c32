"""The lowest excitations in a subspace: of one symmetric operator, or of the pair A + B and A - B.

For the pair, (A + B) s = omega d and (A - B) d = omega s, with s = X + Y, d = X - Y and s . d = 1. Each of s
and d has a subspace of its own. Vectors have the axes (operator, root, element).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ..mixing.rotations import LEAST_GAP
from .davidson import Davidson

RESONANT = 0.01  # Eh; the least denominator of a correction, under which the diagonal is no guide


class Indefinite(Exception):
    """The operator with this `index` is not positive along `vector`, so there is an imaginary root."""

    def __init__(self, index: int, vector: np.ndarray) -> None:
        super().__init__("A + B or A - B is not positive")
        self.index, self.vector = index, vector


@dataclass(frozen=True)
class Excitations:
    """Approximate roots, lowest first. Each value is an upper bound of the root of its rank."""

    values: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray

    @classmethod
    def lowest(cls, spaces: list[Davidson], count: int) -> "Excitations":
        if len(spaces) == 1:
            roots = spaces[0].roots(count)
            return cls(roots.values, roots.vectors[None], roots.residuals[None])
        plus, minus = (_factor(index, space) for index, space in enumerate(spaces))
        metric = solve_triangular(plus, spaces[0].basis @ spaces[1].basis.T, lower=True)
        left, inverses, right = np.linalg.svd(
            solve_triangular(minus, metric.T, lower=True).T, full_matrices=False
        )
        values = 1 / inverses[inverses > 1e-8 * inverses[0]][:count]
        weights = [
            (solve_triangular(factor.T, turn[:, : len(values)]) * np.sqrt(values)).T
            for factor, turn in ((plus, left), (minus, right.T))
        ]
        vectors = np.array([w @ space.basis for w, space in zip(weights, spaces, strict=True)])
        products = np.array([w @ space.products for w, space in zip(weights, spaces, strict=True)])
        return cls(values, vectors, products - values[:, None] * vectors[::-1])

    @property
    def norms(self) -> np.ndarray:
        """Of the residuals, as PySCF measures them."""
        return np.sqrt((self.residuals**2).sum(axis=2).mean(axis=0))

    @property
    def products(self) -> np.ndarray:
        return self.residuals + self.values[:, None] * self.vectors[::-1]

    def floors(self, diagonal: np.ndarray) -> np.ndarray:
        """How low each may yet fall: by twice the second-order estimate, and at most by its residual."""
        gaps = np.maximum(diagonal - self.values[:, None], LEAST_GAP)
        return self.values - np.minimum(self.norms, 2 * (self.residuals**2 / gaps).sum(axis=2).mean(axis=0))

    def corrections(self, chosen: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """Davidson's, for the `diagonal` of A."""
        values, residuals = self.values[chosen, None], self.residuals[:, chosen]
        x = residuals.mean(axis=0) / np.copysign(
            np.maximum(abs(diagonal - values), RESONANT), diagonal - values
        )
        if len(residuals) == 1:
            return x[None]
        y = (residuals[0] - residuals[1]) / 2 / np.maximum(diagonal + values, RESONANT)
        return np.array([x + y, x - y])


def _factor(index: int, space: Davidson) -> np.ndarray:
    matrix = space.basis @ space.products.T
    try:
        return np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        raise Indefinite(index, space.roots(1).vectors[0]) from None
