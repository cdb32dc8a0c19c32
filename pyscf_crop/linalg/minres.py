"""MINRES (Paige and Saunders 1975) for many right-hand sides, with their products taken in one batch."""

from collections.abc import Callable

import numpy as np


def minres(
    operator: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    diagonal: np.ndarray,
    share: float,
    steps: int,
) -> np.ndarray:
    """For each row of `right`, an x that leaves this `share` of the residual, or the best in `steps`.

    The `operator` is symmetric, and may be indefinite. The positive `diagonal` preconditions it.
    """
    scale = diagonal**-0.5
    size = np.linalg.norm(right * scale, axis=1, keepdims=True)
    solution, rows = np.zeros_like(right), np.flatnonzero(size)
    # The last two Lanczos vectors, search directions and Givens rotations, and the signed residual.
    v, zero, one = right[rows] * scale / size[rows], np.zeros((len(rows), 1)), np.ones((len(rows), 1))
    state = [v, 0 * v, 0 * v, 0 * v, zero, one, zero, one, zero, size[rows]]
    for _ in range(steps):
        if not len(rows):
            break
        v, v_old, w, w_old, beta, c, s, c_old, s_old, residual = state
        new = scale * operator(scale * v) - beta * v_old
        alpha = (new * v).sum(axis=1, keepdims=True)
        new -= alpha * v
        beta_new = np.linalg.norm(new, axis=1, keepdims=True)
        pivot = c * alpha - s * c_old * beta
        length = np.hypot(pivot, beta_new) + 1e-300
        w_new = (v - (s * alpha + c * c_old * beta) * w - s_old * beta * w_old) / length
        c_new, s_new = pivot / length, beta_new / length
        solution[rows] += c_new * residual * w_new * scale
        residual = -s_new * residual
        going = (abs(residual) > share * size[rows])[:, 0]
        state = [new / (beta_new + 1e-300), v, w_new, w, beta_new, c_new, s_new, c, s, residual]
        state, rows = [array[going] for array in state], rows[going]
    return solution
