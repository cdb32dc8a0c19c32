"""The CROP update, which every mixer and solver takes (Wan and Międlar, Algorithms 1 and 2).

The history has the pairs (x_i, f_i), i < k, of an iterate and its residual. For a new trial pair (x_k, f_k),

    w = argmin |sum_i w_i f_i|   with   sum_i w_i = 1,
    x = sum_i w_i x_i,    f = sum_i w_i f_i.

CROP appends the mixed pair (x, f) to the history. Anderson's method, which is Pulay's DIIS, appends the trial
pair. The mixed f is the *control* residual: it is the real one at x only if the problem is linear.

`Subspace.weights` solves for w.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from .subspace import Subspace

Keep = Literal["mixed", "trial", "neither"]

MIN_COSINE = 0.99  # the supplement's bound on the angle between control and real residual


class Mixed(NamedTuple):
    """`f` may be a view of the history, valid until that changes."""

    x: np.ndarray
    f: np.ndarray
    weights: np.ndarray


def crop_update(
    history: Subspace,
    x: np.ndarray,
    f: np.ndarray,
    keep: Keep,
    *,
    norm: float | None = None,
    precise: bool = False,
    out: np.ndarray | None = None,
) -> Mixed:
    """Mix the trial pair with the `history`, which then gains the pair that it is to `keep`.

    `norm` is that of f, if it is known. `precise` and `out` are as in `Subspace`.
    """
    weights = history.weights(f, norm, precise=precise)
    if keep == "mixed" and history.depth != 0:
        return Mixed(history.compress(weights, x, f, out=out), history.f(-1), weights)
    return Mixed(*history.mix(weights, x, f, keep_trial=keep == "trial", out=out), weights)


def agree(control: np.ndarray, real: np.ndarray, dot: Callable[[Any, Any], complex] = np.vdot) -> bool:
    """Whether a control residual stands for the real one.

    The supplement asks for a small angle. Here the lengths must match as closely, because a control
    residual that breaks down can shrink without turning.
    """
    return bool(
        dot(control, real).real >= MIN_COSINE * (abs(dot(control, control)) + abs(dot(real, real))) / 2
    )


def block_weights(changes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The same least squares for several linear equations with one matrix, which share their history.

    Each row of `changes` is what a step does to a residual. The result has, for each row of `residuals`, the
    multiples of the steps that leave the least of it.
    """
    lengths = np.linalg.norm(changes, axis=1)[:, None] + 1e-300
    basis = changes / lengths
    return (np.linalg.lstsq(basis @ basis.T, -basis @ residuals.T, rcond=1e-10)[0] / lengths).T
