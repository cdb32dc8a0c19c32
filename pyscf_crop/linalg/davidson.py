"""Davidson's method for the lowest eigenvalues of a real symmetric operator. Vectors are rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]

NEW = 1e-5  # share of a vector that must lie outside the subspace: a hundred times single precision's noise


@dataclass(frozen=True)
class Roots:
    """Approximate eigenpairs, lowest first. Each value is an upper bound of the eigenvalue of its rank."""

    values: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray

    @property
    def norms(self) -> np.ndarray:
        return np.linalg.norm(self.residuals, axis=1)


class Davidson:
    """An orthonormal basis that grows, and the products of `operator` with it."""

    def __init__(self, operator: Operator, size: int) -> None:
        self._operator = operator
        self.basis, self.products = np.zeros((2, 0, size))

    def extend(self, vectors: np.ndarray) -> int:
        """Add what is new in `vectors`, and return the number of products that this took."""
        new = orthonormal_rest(vectors, self.basis)
        if len(new):
            self.add(new, self._operator(new))
        return len(new)

    def add(self, vectors: np.ndarray, products: np.ndarray) -> None:
        """Add `vectors` that are orthonormal to the basis, with their known `products`."""
        self.basis, self.products = np.vstack([self.basis, vectors]), np.vstack([self.products, products])

    def projected(self) -> np.ndarray:
        """The operator in the basis."""
        matrix = self.basis @ self.products.T
        return (matrix + matrix.T) / 2

    def roots(self, count: int) -> Roots:
        values, rotation = np.linalg.eigh(self.projected())
        values, rotation = values[:count], rotation.T[:count]
        vectors = rotation @ self.basis
        return Roots(values, vectors, rotation @ self.products - values[:, None] * vectors)

    def converge(
        self,
        count: int,
        precondition: Callable[[np.ndarray, np.ndarray], np.ndarray],
        is_done: Callable[[Roots], np.ndarray],
        rounds: int,
    ) -> tuple[Roots, bool]:
        """The lowest `count` roots, and whether `is_done` held for each within so many `rounds`.

        ``precondition(residuals, values)`` gives the vectors to add.
        """
        for _ in range(rounds):
            roots = self.roots(count)
            left = ~is_done(roots)
            if not left.any() or not self.extend(precondition(roots.residuals[left], roots.values[left])):
                break
        roots = self.roots(count)
        return roots, bool(is_done(roots).all())


def orthonormal_rest(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the part of `vectors` that lies outside the orthonormal `basis`."""
    norms = np.linalg.norm(vectors, axis=1)
    vectors = vectors[norms > 0] / norms[norms > 0, None]
    for _ in range(2):  # the second pass restores what cancellation has lost
        vectors = vectors - (vectors @ basis.T) @ basis
        squares, rotation = np.linalg.eigh(vectors @ vectors.T)
        kept = squares > NEW**2
        vectors = (rotation[:, kept] / np.sqrt(squares[kept])).T @ vectors
    return vectors
