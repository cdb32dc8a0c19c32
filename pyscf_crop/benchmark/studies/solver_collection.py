"""The default solver beside this package's Anderson and SciPy's solvers, on fixed points and roots.

Usage: pyscf-crop-bench --study solver_collection [VARIANT]

Variant 0 has the standard starts. Another draws other data for the fixed points, and moves the roots' starts
by about 10%. It writes solver-profile.png if matplotlib is installed.
"""

import warnings
from contextlib import suppress
from importlib.util import find_spec
from statistics import geometric_mean
from typing import Any

import numpy as np
import scipy.optimize

from ...solvers import root
from . import fixed_points, held_out, roots
from .common import new_figure, print_row

BUDGET = 3000  # evaluations
TOL = 1e-10
OURS: dict[str, dict[str, Any]] = {
    "default": {},
    "anderson": {"method": "anderson"},
    "adaptive": {"method": "adaptive"},
}
SCIPY = {f"scipy {name}": {"fatol": 0, "maxiter": 10**6} for name in ("anderson", "broyden1", "krylov")}
SCIPY["scipy df-sane"] = {"ftol": 0, "maxfev": 10**6}


class Stop(Exception):
    pass


def evaluations(fun, x0, solver, tol=TOL, budget=BUDGET, **options) -> float:
    """Evaluations up to the first whose 2-norm is under `tol`, by one rule for all; else infinity."""
    norms: list[float] = []

    def counted(x):
        norms.append(float(np.linalg.norm(f := fun(x))))
        if norms[-1] <= tol or len(norms) == budget:
            raise Stop
        return f

    with suppress(Stop, ValueError, ArithmeticError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if solver in SCIPY:
            scipy.optimize.root(counted, x0, method=solver.split()[1], options=SCIPY[solver])
        else:
            root(counted, x0, tol=tol, **OURS.get(solver, {}), **options)
    return len(norms) if norms[-1] <= tol else np.inf


def collection(variant):
    for kind, module in (("fixed points", fixed_points), ("held-out fixed points", held_out)):
        maps = {name: make(seed=variant) for name, make in module.PROBLEMS.items()}
        yield kind, {name: (lambda x, g=g: g(x) - x, x0) for name, (g, x0) in maps.items()}
    rng, size = np.random.default_rng(variant), 0.1 * bool(variant)
    yield (
        "roots",
        {name: (f, x0 * (1 + size * rng.normal(size=len(x0)))) for name, (f, x0) in roots.PROBLEMS.items()},
    )


def profile(tables) -> None:
    figure = new_figure(12, 3.8)
    for axes, (kind, table) in zip(figure.subplots(1, 3, sharey=True), tables.items(), strict=True):
        factors = np.geomspace(1, 64, 300)
        for solver, counts in zip([*OURS, *SCIPY], table.T, strict=True):
            solved = np.isfinite(counts[:, None]) & (counts[:, None] <= factors * table.min(axis=1)[:, None])
            axes.plot(factors, solved.mean(axis=0), "-" if solver in OURS else "--", label=solver)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(title=f"{len(table)} {kind}", xlabel="evaluations, as a multiple of the best")
    figure.axes[0].set_ylabel("share solved")
    figure.axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig("solver-profile.png", dpi=90)


def main(variant: int = 0) -> None:
    solvers, tables = [*OURS, *SCIPY], {}
    for kind, problems in collection(variant):
        print_row(f"\n{kind}", *solvers)
        rows = []
        for name, (fun, x0) in problems.items():
            rows.append(
                [evaluations(fun, x0, solver, beta=None if kind == "roots" else 1) for solver in solvers]
            )
            print_row(name, *rows[-1])
        table = tables[kind] = np.array(rows)
        print_row(f"solved, of {len(table)}", *np.isfinite(table).sum(axis=0))
        ratios = [
            table[both, 0] / column[both]
            for column in table.T
            if (both := np.isfinite(column + table[:, 0])).any()
        ]
        print_row("default's evaluations over theirs", *(f"{geometric_mean(r):.2f}" for r in ratios))
        print_row("at most", *(f"{max(r):.2f}" for r in ratios))
    if find_spec("matplotlib"):
        profile(tables)
