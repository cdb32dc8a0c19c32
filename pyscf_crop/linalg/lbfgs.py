"""The two-loop recursion of L-BFGS (Nocedal 1980).

SciPy's needs flat coordinates and the value of the function. Orbital rotations have only the gradient.
"""

from collections.abc import Callable, Sequence

import numpy as np


def lbfgs_step(
    gradient: np.ndarray,
    pairs: Sequence[Sequence[np.ndarray]],
    dot: Callable[[np.ndarray, np.ndarray], float],
    first_inverse: Callable[[np.ndarray, list[float]], np.ndarray],
) -> np.ndarray:
    """-H^-1 `gradient`. Each of the `pairs` begins with a step and the change of the gradient, oldest first.

    ``first_inverse(q, shares)`` applies the first guess at H^-1 to q, which is the `gradient` less those
    `shares` of the changes, newest first.
    """
    rest, shares = gradient, []
    for step, change, *_ in reversed(pairs):
        shares.append(dot(step, rest) / dot(step, change))
        rest = rest - shares[-1] * change
    result = first_inverse(rest, shares)
    for (step, change, *_), share in zip(pairs, reversed(shares), strict=True):
        result = result + (share - dot(change, result) / dot(step, change)) * step
    return -result
