"""How often the default `root` finds the root next to its start, where SciPy's ``hybr`` does.

Usage: pyscf-crop-bench --study near_roots [STARTS [SEED]]

Each element of a start lies within 10% of the root's, or within 0.1 of a zero. The function and the
tolerance are multiplied by a power of ten from 1e-4 to 1e4, and the function by either sign.
"""

import warnings

import numpy as np
import scipy.optimize

from ...solvers import root
from . import roots

SINGULAR = ("Powell singular", "extended Powell")
KNOWN = {"Freudenstein-Roth": [5, 4], "Wood": [1, 1, 1, 1]}  # where hybr finds another, or none
LARGEST = 250  # unknowns, which keeps hybr quick


def compare(name: str, starts: int, seed: int = 0) -> tuple[int, int]:
    """The runs in which ``hybr`` reaches the root, and those of them in which the default does."""
    (function, x0), rng, theirs, ours = roots.PROBLEMS[name], np.random.default_rng(seed), 0, 0
    solution = scipy.optimize.root(function, KNOWN.get(name, x0[:LARGEST]), tol=1e-13).x
    size = np.where(abs(solution) > 1e-8, abs(solution), 1)
    for _ in range(starts):
        start, factor = solution + size * rng.uniform(-0.1, 0.1, len(size)), 10.0 ** rng.integers(-4, 5)

        def scaled(x, signed=factor * rng.choice([-1, 1])):  # noqa: B008
            return signed * function(x)

        if (abs(scipy.optimize.root(scaled, start).x - solution) < 1e-4 * size).all():
            result = root(scaled, start, tol=1e-10 * factor)
            theirs, ours = (
                theirs + 1,
                ours + bool(result.success and (abs(result.x - solution) < 1e-4 * size).all()),
            )
    return theirs, ours


def main(starts: int = 50, seed: int = 0) -> None:
    warnings.simplefilter("ignore")
    counts = {name: compare(name, starts, seed) for name in roots.PROBLEMS if name not in SINGULAR}
    for name, (theirs, ours) in {**counts, "all": np.sum(list(counts.values()), axis=0)}.items():
        print(f"{name}: {ours} of {theirs}")
