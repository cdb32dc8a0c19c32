"""The generic solvers beside SciPy's: evaluations on the paper's problems, then time and memory."""

import tracemalloc
import warnings
from contextlib import suppress
from functools import partial
from statistics import median
from time import perf_counter

import numpy as np
import scipy.optimize

from pyscf_crop.solvers import root
from pyscf_crop.solvers.paper.problems import Example, examples

BUDGET = 6000  # evaluations
STEPS = 40
OURS = {"adaptive": {}, "crop(2)": {"method": "crop", "depth": 2}}
SCIPY = {
    "anderson": {"fatol": 0, "maxiter": BUDGET},
    "krylov": {"fatol": 0, "maxiter": BUDGET},
    "df-sane": {"ftol": 0, "maxfev": BUDGET},
}


class Finished(Exception):
    pass


def evaluations(example: Example, solver: str) -> str:
    """Evaluations up to the first whose 2-norm is under the tolerance, by one rule for every solver."""
    norms: list[float] = []

    def fun(x: np.ndarray) -> np.ndarray:
        norms.append(float(np.linalg.norm(f := example.fun(x))))
        if norms[-1] <= example.tol or len(norms) == BUDGET:
            raise Finished
        return f

    with suppress(Finished, ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if solver in OURS:
            root(fun, example.x0, beta=example.beta, tol=example.tol, **OURS[solver])
        else:
            scipy.optimize.root(fun, example.x0, method=solver, options=SCIPY[solver])
    return str(len(norms)) if norms[-1] <= example.tol else "fails"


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
        if method.startswith("scipy"):
            options = {"maxiter": STEPS, "fatol": 0, "jac_options": {"M": depth, "alpha": 1}}
            options |= {"line_search": None} if method == "scipy, no search" else {}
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
    row = partial(print, sep=" | ", flush=True)
    row("problem", *OURS, *SCIPY)
    for example in examples():
        row(example.title, *(evaluations(example, solver) for solver in (*OURS, *SCIPY)))
    methods = ("adaptive", "crop", "anderson", "scipy", "scipy, no search")
    row("\nms a step (peak vectors): n", "depth", *methods)
    for n, depth, repeats in ((10**6, 2, 5), (10**6, 5, 5), (10**6, 10, 5), (3 * 10**6, 5, 1), (10**7, 5, 1)):
        problem = Diagonal(n)
        times = zip(
            *([problem.solve(method, depth) for method in methods] for _ in range(repeats)), strict=True
        )
        cells = [
            f"{median(t):.1f} ({problem.vectors(m, depth):.1f})" for m, t in zip(methods, times, strict=True)
        ]
        row(f"{n:.0e}", depth, *cells)


if __name__ == "__main__":
    main()
