"""The paper's test problems."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.optimize import OptimizeResult

from ...support.text import lines_of
from ..driver import root


@dataclass(frozen=True)
class Example:
    """f(x) = 0, with the settings that the paper gives it."""

    name: str
    title: str
    fun: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray
    maxiter: int = 100
    beta: float = 1.0
    tol: float = 1e-10

    def solve(self, method: str, depth: int | None, **changes: Any) -> OptimizeResult:
        options: dict[str, Any] = {"x0": self.x0, "beta": self.beta, "tol": self.tol, "maxiter": self.maxiter}
        return root(self.fun, method=method, depth=depth, **options | changes)


def _banded(n: int, entries: list[float]) -> Any:
    half = len(entries) // 2
    return scipy.sparse.diags(np.array(entries, float), range(-half, half + 1), shape=(n, n), format="csr")


def _linear(name: str, title: str, matrix: Any, maxiter: int = 100) -> Example:
    """A x = b, where b is the first unit vector."""
    b = np.eye(1, matrix.shape[0])[0]
    return Example(name, title, lambda x: b - matrix @ x, np.zeros_like(b), maxiter)


def tridiagonal() -> Example:
    return _linear("tridiagonal", "Tridiagonal system", _banded(100, [1, -4, 1]))


def seven_diagonal() -> Example:
    return _linear("seven-diagonal", "Seven-diagonal system", _banded(100, [0, 0, 1, -4, 1, 1, 1]))


def dominant_linear() -> Example:
    n, mu = 100, 0.01
    matrix, b = _banded(n, [1, -4, 1]), np.eye(1, n)[0]
    return Example(
        "dominant-linear",
        "Dominant linear part",
        lambda x: matrix @ x + mu * (x @ x) / n * x - b,
        np.zeros(n),
    )


def small_nonlinear() -> Example:
    def fun(x: np.ndarray) -> np.ndarray:
        return np.array([x[0] + x[0] ** 2 + x[1] ** 2, x[1] + x[0] ** 2]) / 2 - x

    return Example("small-nonlinear", "Small nonlinear problem", fun, np.full(2, 0.1))


def bratu() -> Example:
    n, strength = 100, 0.5
    line = _banded(n, [1, -2, 1])
    laplacian = scipy.sparse.kronsum(line, line, format="csr")
    source = strength / (n + 1) ** 2
    return Example(
        "bratu", "Bratu 100x100", lambda x: laplacian @ x + source * np.exp(x), np.zeros(n * n), 400
    )


def two_by_two() -> Example:
    """The paper draws its starts at random from [-0.5, 0.5]^2; x0 is one such point."""
    matrix = np.array([[1 / 3, -1 / 4], [0, 2 / 3]])
    return Example("two-by-two", "2x2 system", lambda x: -matrix @ x, np.array([0.2, 0.3]), tol=1e-16)


def delay(points: int = 32) -> Example:
    """The eigenproblem of a system with distributed delay, for x = (v, lambda).

    The paper leaves the delay unstated; it is 1 here. The integral takes `points` Gauss nodes.
    """
    a0 = np.array([[25, 28, -5], [18, 3, 3], [-23, -14, 35]]) / 10
    a1 = np.array([[17, 7, -3], [-24, -21, -2], [20, 7, 4]]) / 10
    a2 = np.array([[14, -13, 4], [14, 7, 10], [6, 16, 17]]) / 10
    nodes, weights = np.polynomial.legendre.leggauss(points)
    s = (nodes - 1) / 2
    kernel = weights / 2 * (np.exp((s + 0.5) ** 2) - np.exp(0.25))

    def fun(x: np.ndarray) -> np.ndarray:
        v, value = x[:3], x[3]
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = a0 - value * np.eye(3) + a1 * np.exp(-value) + a2 * (kernel @ np.exp(value * s))
            return np.append(matrix @ v, v.sum() - 1)

    return Example("delay", "Delay eigenproblem", fun, np.ones(4), beta=0.1)


def large_spd(path: Path | None = None) -> Example:
    """The system of a Matrix Market file, or else a stand-in for the paper's cfd1.

    The stand-in has cfd1's 70656 unknowns: diffusion on a 256 x 276 grid with seeded random
    conductances between 0.1 and 1, scaled to a unit diagonal.
    """
    if path is not None:
        return _linear("large-spd", f"Matrix {path.name}", _read_matrix(path), 5000)
    rows, columns = 256, 276

    def differences(n: int) -> Any:
        return scipy.sparse.eye(n + 1, n) - scipy.sparse.eye(n + 1, n, k=-1)

    gradient = scipy.sparse.vstack(
        [
            scipy.sparse.kron(differences(rows), scipy.sparse.eye(columns)),
            scipy.sparse.kron(scipy.sparse.eye(rows), differences(columns)),
        ]
    )
    conductances = np.random.default_rng(0).uniform(0.1, 1, gradient.shape[0])
    matrix = gradient.T @ scipy.sparse.diags(conductances) @ gradient
    scale = scipy.sparse.diags(matrix.diagonal() ** -0.5)
    return _linear("large-spd", "Stand-in for cfd1", (scale @ matrix @ scale).tocsr(), 2000)


def _read_matrix(path: Path) -> Any:
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    try:
        is_compressed = path.suffix in (".gz", ".bz2")
        source = str(path) if is_compressed else io.BytesIO("".join(lines_of(path)).encode())
        matrix = scipy.sparse.csr_matrix(scipy.io.mmread(source))
    except (OSError, ValueError, RuntimeError, EOFError) as error:
        raise ValueError(f"{path}: not a readable Matrix Market file ({error})") from None
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"{path}: the matrix must be square, but has shape {matrix.shape}")
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{path}: the matrix contains NaN or infinity")
    return matrix


def examples(matrix: Path | None = None) -> list[Example]:
    makers = (tridiagonal, seven_diagonal, dominant_linear, small_nonlinear, bratu, two_by_two, delay)
    return [*(make() for make in makers), large_spd(matrix)]
