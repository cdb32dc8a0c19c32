"""Excited states beside PySCF's solver, and beside it with ``set_second_grids(1)``, the rival.

Usage: pyscf-crop-bench --study excitations [FIRST_JOB [COUNT]]
"""

from ... import accelerate
from ..products import measured
from .common import ratios_to_pyscf, typical
from .responses import make

JOBS = (  # the form, the numbers of states, and the calculation
    ("TDA", (5, 20), "formaldehyde", "b3lyp", "def2-svp", "fitted"),
    ("TDDFT", (5, 20), "water", "camb3lyp", "aug-cc-pvdz", "stored"),
    ("TDDFT", (5, 20), "ammonia", "pbe", "aug-cc-pvdz", "stored"),
    ("TDDFT", (5, 20), "carbon monoxide", "pbe0", "aug-cc-pvdz", "stored"),
    ("TDA", (5, 20), "amino", "b3lyp", "aug-cc-pvdz", "stored"),
    ("TDA", (5, 20), "hydrogen iodide", "pbe", "def2-tzvp", "stored"),
    ("TDDFT", (5, 20), "formyl", "pbe", "6-31g*", "stored"),
    ("TDA", (5, 20), "hydrogen peroxide", "lda,vwn", "def2-svp", "fitted"),
    ("TDHF", (5, 20), "formamide", None, "def2-svp", "direct"),
    ("TDA", (5, 20), "ethylene", None, "aug-cc-pvdz", "stored"),
    ("TDA", (5, 20), "hydroperoxyl", None, "aug-cc-pvdz", "direct"),
    ("TDHF", (5, 20), "formic acid", None, "def2-svp", "fitted"),
    ("TDA", (5,), "azobenzene", "lda,vwn", "6-31+g*", "fitted"),
)
LARGE = 250  # basis functions; beyond that the grid is level 1, to keep PySCF's run short


def compare(form, count, mf, rival):
    ours = getattr(mf, form)().set(nstates=count)
    solvers, costs = {"ours": (mf, ours), "pyscf": (mf, ours.undo_accelerate())}, {}
    if rival:
        coarse = mf.copy().set_second_grids(1)
        solvers["rival"] = coarse, getattr(coarse, form)().set(nstates=count).undo_accelerate()
    line = f"{count} states"
    for name, (owner, td) in solvers.items():
        with measured(owner) as costs[name]:
            td.kernel()
        line += f" | {name} {costs[name].products}, {costs[name].seconds:.1f} s"
        if name != "ours":
            line += f", above ours by {(td.e - ours.e).min():.0e} to {(td.e - ours.e).max():.0e}"
        line += " (not converged)" * (not all(td.converged))
    return ratios_to_pyscf(costs), line


def main(first: int = 0, count: int = len(JOBS)) -> None:
    ratios: dict[int, list[tuple[float, float]]] = {}
    for form, counts, *job in JOBS[first : first + count]:
        mf = accelerate(make(*job))
        if mf.mol.nao > LARGE:
            mf.grids.level = 1
        mf.run()
        for states in counts:
            pair, line = compare(form, states, mf, rival=job[1] in ("b3lyp", "camb3lyp", "pbe0"))
            ratios.setdefault(states, []).append(pair)
            print(form, *job, f"({mf.mol.nao})", line, flush=True)
    for states, pairs in sorted(ratios.items()):
        print(f"{states} states, {typical(pairs)}")
