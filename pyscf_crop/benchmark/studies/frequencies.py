"""The coupled-perturbed step of a Hessian, beside PySCF's.

Usage: pyscf-crop-bench --study frequencies [FIRST_JOB [COUNT]]

The derivative integrals are the same for every solver, so they are computed once. The rival is
PySCF with ``set_second_grids(1)``. Of the large molecule, only one atom's coupled-perturbed step is run.
"""

from pyscf.hessian import thermo

from ... import accelerate
from ..products import measured
from .common import ratios_to_pyscf, typical
from .responses import make

JOBS = (
    ("formaldehyde", "b3lyp", "def2-svp", "fitted"),
    ("formic acid", "b3lyp", "6-31g*", "stored"),
    ("HCN-HNC transition state", "b3lyp", "def2-svp", "stored"),
    ("formyl", "b3lyp", "def2-svp", "stored"),
    ("ammonia", "pbe", "def2-svp", "fitted"),
    ("water", "camb3lyp", "def2-tzvp", "stored"),
    ("amino", "tpss", "def2-svp", "stored"),
    ("hydrogen iodide", "pbe0", "def2-svp", "stored"),
    ("ethylene", None, "def2-svp", "direct"),
    ("hydroperoxyl", None, "cc-pvtz", "direct"),
    ("formamide", None, "def2-svp", "direct"),
    ("hydrogen peroxide", None, "cc-pvtz", "stored"),
    ("azobenzene", None, "6-31+g*", "fitted"),
)
LARGE = 250  # basis functions


def compare(job):
    """The ratios of products and of the step's time, and a line of the table."""
    mf = accelerate(make(*job)).run()
    large, ours = mf.mol.nao > LARGE, mf.Hessian()
    atoms, state = [0] if large else range(mf.mol.natm), (mf.mo_energy, mf.mo_coeff, mf.mo_occ)
    # The perturbation need not be fitted to compare the solvers, and one atom's is quicker without.
    maker = mf.undo_df().Hessian() if large else ours
    h1 = maker.make_h1(mf.mo_coeff, mf.mo_occ, None, atoms)
    solvers, costs, solutions = {"ours": ours, "pyscf": ours.undo_accelerate()}, {}, {}
    if job[1] == "b3lyp":
        solvers["rival"] = mf.copy().set_second_grids(1).Hessian().undo_accelerate()
    for name, hessian in solvers.items():
        with measured(hessian.base) as costs[name]:
            solutions[name] = hessian.solve_mo1(*state, h1, None, atoms)
    line = f"{', '.join(map(str, job))} ({mf.mol.nao})"
    line += "".join(f" | {name} {cost.products}, {cost.seconds:.1f} s" for name, cost in costs.items())
    if large:
        line += f" | mo1 off by {abs(solutions['ours'][0][0] - solutions['pyscf'][0][0]).max():.0e}"
    else:
        partial = ours.partial_hess_elec(*state)
        ours.partial_hess_elec, frequencies = lambda *_: partial.copy(), {}
        for name, solution in solutions.items():
            matrix = ours.hess_elec(*state, *solution, h1) + ours.hess_nuc()
            frequencies[name] = thermo.harmonic_analysis(mf.mol, matrix)["freq_wavenumber"]
        theirs = frequencies.pop("pyscf")
        line += "".join(
            f" | {name} off by {abs(f - theirs).max():.4f} cm-1" for name, f in frequencies.items()
        )
    return ratios_to_pyscf(costs), line


def main(first: int = 0, count: int = len(JOBS)) -> None:
    ratios = []
    for job in JOBS[first : first + count]:
        pair, line = compare(job)
        ratios.append(pair)
        print(line, flush=True)
    print(typical(ratios))
