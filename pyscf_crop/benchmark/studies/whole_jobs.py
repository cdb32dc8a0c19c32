"""Whole jobs beside PySCF's, from the SCF on: an energy, an optimisation, frequencies and a spectrum.

Usage: pyscf-crop-bench --study whole_jobs [BASIS]    # def2-tzvp by default; draws whole-jobs.png
"""

from statistics import geometric_mean

import numpy as np

from ..cases import Case
from ..jobs import JOBS, STATES, with_job
from ..measure import measure
from ..runner import WARM_UP
from .common import new_figure, print_row
from .responses import GEOMETRIES

MOLECULES = (  # the name, method, functional, and whether the integrals are fitted
    ("formamide", "RKS", "b3lyp", True),
    ("formic acid", "RKS", "pbe", True),
    ("hydroperoxyl", "UKS", "pbe0", False),
    ("ethylene", "RHF", None, False),
)


def time_ratio(job: str, basis: str, name: str, method: str, xc: str | None, fitted: bool) -> float:
    spin = int(method == "UKS")
    case = Case(name, "", GEOMETRIES[name], "Angstrom", 0, spin, basis, None, method, xc, density_fit=fitted)
    theirs, ours = (
        measure(with_job(case, job, STATES), mixer, 1e-9, 50) for mixer in ("cdiis", "accelerate")
    )
    if not (theirs.converged and ours.converged and ours.wall_seconds and theirs.wall_seconds):
        raise RuntimeError(f"{ours.case}: {theirs.error or ours.error or 'not converged'}")
    assert ours.energy is not None and theirs.energy is not None
    apart = abs(np.subtract(ours.values, theirs.values)).max(initial=0)
    print_row(
        f"{ours.case} | builds and products {theirs.all_builds}, {ours.all_builds}",
        f"{theirs.wall_seconds:.1f} s, {ours.wall_seconds:.1f} s",
        f"dE {ours.energy - theirs.energy:.0e} | values apart by {apart:.0e}",
    )
    return ours.wall_seconds / theirs.wall_seconds


def draw(ratios: np.ndarray, basis: str) -> None:
    """From the ratios of each molecule and job."""
    figure = new_figure(8, 3.4)
    axes, width = figure.add_subplot(), 0.8 / len(MOLECULES)
    for index, ((name, method, xc, _), row) in enumerate(zip(MOLECULES, ratios, strict=True)):
        places = np.arange(len(JOBS)) + (index - (len(MOLECULES) - 1) / 2) * width
        bars = axes.bar(places, row, 0.9 * width, label=f"{name}, {(xc or method).upper()}")
        axes.bar_label(bars, fmt="%.2f", fontsize="small")
    axes.axhline(1, color="black", linestyle="--", linewidth=1)
    axes.set_xticks(range(len(JOBS)), JOBS)
    axes.set(ylabel="time with accelerate / time without", ylim=(0, 1.1 * max(1, ratios.max())))
    axes.set_xlabel(f"in {basis}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(MOLECULES), frameon=False)
    figure.savefig("whole-jobs.png", dpi=100)


def main(basis: str = "def2-tzvp") -> None:
    for job in JOBS:  # so that no contender pays for loading libraries
        measure(with_job(WARM_UP, job, 1), "accelerate", 1e-6, 10)
    ratios = np.array([[time_ratio(job, basis, *molecule) for job in JOBS] for molecule in MOLECULES])
    in_dft = [bool(xc) for _, _, xc, _ in MOLECULES]
    for job, column in zip(JOBS, ratios.T, strict=True):
        print(job, column.round(2), f"DFT {geometric_mean(column[in_dft]):.2f}")
    draw(ratios, basis)
