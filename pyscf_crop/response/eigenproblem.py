"""The lowest excitations in a subspace: of one symmetric operator, or of the pair A + B and A - B.

For the pair, with s = X + Y, d = X - Y and s . d = 1,

    (A + B) s = a d,    (A - B) d = b s,    omega^2 = a b.

A state has a = b = omega. If the reference is not a minimum, a or b may be zero or negative. Each of s and d
has a subspace of its own. Vectors have the axes (operator, root, element).
"""

from dataclasses import dataclass

import numpy as np

from ..linalg.davidson import Davidson
from ..mixing.rotations import LEAST_GAP

RESONANT = 0.01  # Eh; the least denominator of a correction, under which the diagonal is no guide
NEARLY_ZERO = 1e-3  # Eh; for a smaller omega, a = b would make s or d very long
# Eh. A smaller curvature is raised to this before it is inverted. A lone electron in a degenerate shell can
# be turned freely by real and by imaginary rotations, so that both operators are singular.
SINGULAR = 1e-7
SHIFT = 0.1  # Eh^2; about a usual omega^2, so that 1 / (omega^2 + SHIFT) is well scaled


@dataclass(frozen=True)
class Excitations:
    """Approximate roots, lowest first.

    Attributes
    ----------
    values : ndarray
        The eigenvalue, or omega. It is -|omega| for a root that is no state.
    factors : ndarray
        For each operator, its product with the root's vector over the other vector: a and b.
    """

    values: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray
    factors: np.ndarray

    @classmethod
    def lowest(cls, spaces: list[Davidson], count: int) -> "Excitations":
        if len(spaces) == 1:
            roots = spaces[0].roots(count)
            return cls(roots.values, roots.vectors[None], roots.residuals[None], roots.values[None])
        matrices = [space.projected() for space in spaces]
        overlap = spaces[0].basis @ spaces[1].basis.T
        s, d = _paired_roots(matrices, overlap, count)

        d = d / np.einsum("ri,ri->r", s @ overlap, d)[:, None]
        a, b = (np.einsum("ri,ri->r", w @ matrix, w) for w, matrix in zip((s, d), matrices, strict=True))
        is_real = abs(a.imag) + abs(b.imag) <= 1e-8 * (abs(a) + abs(b))
        values = np.sqrt(abs(a * b)) * np.where(is_real & (a.real > 0) & (b.real > 0), 1, -1)
        stretch = np.sqrt(np.linalg.norm(d, axis=1) / np.linalg.norm(s, axis=1))
        is_state = values > NEARLY_ZERO
        stretch[is_state] = abs(b[is_state] / a[is_state]) ** 0.25
        weights, factors = (
            (s * stretch[:, None], d / stretch[:, None]),
            np.array([a * stretch**2, b / stretch**2]),
        )

        vectors = np.array([w @ space.basis for w, space in zip(weights, spaces, strict=True)])
        products = np.array([w @ space.products for w, space in zip(weights, spaces, strict=True)])
        residuals = products - factors[..., None] * vectors[::-1]
        if np.iscomplexobj(vectors):  # of two conjugate roots, one stands for the imaginary parts
            phase = np.where(~is_real & ((a * b).imag < 0), -1j, 1)[:, None]
            vectors, residuals = (vectors * phase).real, (residuals * phase).real
        return cls(values, vectors, residuals, factors.real).take(np.argsort(values, kind="stable"))

    def take(self, chosen: np.ndarray) -> "Excitations":
        return Excitations(
            self.values[chosen], self.vectors[:, chosen], self.residuals[:, chosen], self.factors[:, chosen]
        )

    @property
    def norms(self) -> np.ndarray:
        """Of the residuals, as PySCF measures them."""
        return np.sqrt((self.residuals**2).sum(axis=2).mean(axis=0))

    @property
    def products(self) -> np.ndarray:
        return self.residuals + self.factors[..., None] * self.vectors[::-1]

    def forecasts(self, diagonal: np.ndarray) -> np.ndarray:
        """How low a nearly converged root may yet fall: by twice the second-order estimate."""
        gaps = np.maximum(diagonal - self.values[:, None], LEAST_GAP)
        return self.values - np.minimum(self.norms, 2 * (self.residuals**2 / gaps).sum(axis=2).mean(axis=0))

    def corrections(self, diagonal: np.ndarray) -> np.ndarray:
        """Davidson's, for the `diagonal` of A."""
        values, residuals = self.values[:, None], self.residuals
        if len(residuals) == 2:
            values = values.clip(0)
        distances = np.copysign(np.maximum(abs(diagonal - values), RESONANT), diagonal - values)
        x = residuals.mean(axis=0) / distances
        if len(residuals) == 1:
            return x[None]
        y = (residuals[0] - residuals[1]) / 2 / np.maximum(diagonal + values, RESONANT)
        return np.array([x + y, x - y])


def _paired_roots(matrices: list[np.ndarray], overlap: np.ndarray, count: int) -> list[np.ndarray]:
    """s and d in their subspaces. They are found in the bases in which both `matrices` are diagonal."""
    (plus, to_s), (minus, to_d) = map(np.linalg.eigh, matrices)
    plus, minus = (np.where(abs(values) < SINGULAR, SINGULAR, values) for values in (plus, minus))
    overlap = to_s.T @ overlap @ to_d
    if plus[0] > 0 and minus[0] > 0:
        s, d = _roots_at_a_minimum(plus, minus, overlap, count)
    elif abs(minus).min() > abs(plus).min():  # the safer one is inverted
        s, d = _roots_anywhere(plus, minus, overlap, count)
    else:
        d, s = _roots_anywhere(minus, plus, overlap.T, count)
    return [s @ to_s.T, d @ to_d.T]


def _roots_at_a_minimum(
    plus: np.ndarray, minus: np.ndarray, overlap: np.ndarray, count: int
) -> list[np.ndarray]:
    """For positive diagonal P and M, the 1 / omega are the singular values of P^-1/2 O M^-1/2."""
    left, inverses, right = np.linalg.svd(overlap / np.sqrt(np.outer(plus, minus)), full_matrices=False)
    count = min(count, int(np.sum(inverses > 1e-6)))
    return [left.T[:count] / np.sqrt(plus), right[:count] / np.sqrt(minus)]


def _roots_anywhere(plus: np.ndarray, minus: np.ndarray, overlap: np.ndarray, count: int) -> list[np.ndarray]:
    """For any diagonal P and M. With d = M^-1 O^T s, the equation is P s = omega^2 O M^-1 O^T s."""
    to_d = overlap.T / minus[:, None]
    metric = overlap @ to_d
    inverses, s = np.linalg.eig(np.linalg.solve(np.diag(plus) + SHIFT * metric, metric))
    finite = np.flatnonzero(abs(inverses) > 1e-7)
    # A root far below zero comes of a vector that the other subspace hardly overlaps.
    squares = (1 / inverses[finite] - SHIFT).real
    s = s[:, finite[np.argsort(abs(squares))[:count]]]
    s = s if s.imag.any() else s.real
    return [s.T, (to_d @ s).T]
