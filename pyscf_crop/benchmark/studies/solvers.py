"""The generic solvers beside SciPy's: evaluations on the paper's problems, then time and memory."""

import tracemalloc
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
import scipy.optimize

from ...solvers import root
from ...solvers.paper.problems import examples
from .common import print_row
from .solver_collection import evaluations

BUDGET = 6000  # evaluations
STEPS = 40
OURS: dict[str, dict[str, Any]] = {
    "auto": {},
    "adaptive": {"method": "adaptive"},
    "crop(2)": {"method": "crop", "depth": 2},
}


class Diagonal:
    """A cheap linear problem that keeps its own time."""

    def __init__(self, n: int) -> None:
        self.diagonal, self.x0, self.seconds = np.linspace(0.001, 1, n), np.zeros(n), 0.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        start = perf_counter()
        f = self.diagonal * x
        np.subtract(1, f, out=f)
        self.seconds += perf_counter() - start
        return f

    def solve(self, method: str, depth: int) -> float:
        """Milliseconds a step, without the function's."""
        self.seconds, start = 0.0, perf_counter()
        if method == "scipy":
            options = {"maxiter": STEPS, "fatol": 0, "jac_options": {"M": depth, "alpha": 1}}
            scipy.optimize.root(self, self.x0, method="anderson", options=options)
        else:
            root(self, self.x0, method=method, depth=depth, maxiter=STEPS, tol=0)
        return 1e3 * (perf_counter() - start - self.seconds) / STEPS

    def vectors(self, method: str, depth: int) -> float:
        tracemalloc.start()
        self.solve(method, depth)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / self.x0.nbytes


def main() -> None:
    print_row("problem", *OURS, "scipy krylov", "scipy df-sane")
    for e in examples():
        ours = [
            evaluations(e.fun, e.x0, "default", e.tol, BUDGET, beta=e.beta, **how) for how in OURS.values()
        ]
        theirs = [evaluations(e.fun, e.x0, f"scipy {name}", e.tol, BUDGET) for name in ("krylov", "df-sane")]
        print_row(e.title, *ours, *theirs)
    methods = ("auto", "adaptive", "anderson", "scipy")
    print_row("\nms a step (peak vectors): n", "depth", *methods)
    for n, depth, repeats in ((10**6, 2, 3), (10**6, 5, 3), (10**6, 10, 3)):
        problem = Diagonal(n)
        times = zip(
            *([problem.solve(method, depth) for method in methods] for _ in range(repeats)), strict=True
        )
        cells = [
            f"{median(t):.1f} ({problem.vectors(m, depth):.1f})" for m, t in zip(methods, times, strict=True)
        ]
        print_row(f"{n:.0e}", depth, *cells)
