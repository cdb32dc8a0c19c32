"""Large molecules: whole runs, and the response model's own time and memory against size.

    python benchmarks/size.py run MIXER METHOD MOLECULE...    # as in: run cdiis hf water:25 helix:3 cobalt
    python benchmarks/size.py model MAX_MEMORY WATERS...      # makes no Fock build; draws model-size.png

METHOD is hf or a functional, with -df for density fitting. With one thread the times are those of the
processor, so that a long run can share the machine; with more they are wall times.
"""

import gc
import sys
import tracemalloc
from time import perf_counter, process_time

import compact
import numpy as np
from pyscf import lib

from pyscf_crop.benchmark.cases import Case
from pyscf_crop.benchmark.measure import measure
from pyscf_crop.mixing.problem import Problem
from pyscf_crop.model.preconditioner import Preconditioner
from pyscf_crop.model.response import MATRICES, ResponseModel
from pyscf_crop.scf.filling import Occupations
from pyscf_crop.scf.recognise import system_of
from pyscf_crop.threads import blas_threads

CLOCK = process_time if lib.num_threads() == 1 else perf_counter


class LargeCase(Case):
    def build(self):
        return super().build().set(direct_scf_tol=1e-11)


def case(method: str, molecule: str) -> Case:
    kind, _, count = molecule.partition(":")
    if kind == "cobalt":
        atoms, basis, charge = compact.hexaammine("Co"), "def2-tzvp", 3
    else:
        atoms, basis, charge = (
            {"water": compact.droplet, "helix": compact.helix}[kind](int(count)),
            "def2-svp",
            0,
        )
    text = "; ".join(f"{symbol} {x:.5f} {y:.5f} {z:.5f}" for symbol, (x, y, z) in atoms)
    xc = None if method.startswith("hf") else method.removesuffix("-df")
    options = {"grid_level": 2, "density_fit": method.endswith("-df")}
    return LargeCase(
        molecule, "", text, "Angstrom", charge, 0, basis, None, "RKS" if xc else "RHF", xc, **options
    )


def run(mixer: str, method: str, *molecules: str) -> None:
    for molecule in molecules:
        job = case(method, molecule)
        r = measure(job, mixer, 1e-8, 50, CLOCK)
        outcome = r.error or (
            f"converged {r.converged} | E {r.energy:.8f} | {r.fock_builds} builds | {r.wall_seconds:.1f} s | "
            f"mixer {r.mixer_seconds:.1f} s | model {(r.model_bytes or 0) / 1e6:.0f} MB"
        )
        print(f"{molecule} | {job.build().mol.nao} functions | {method} | {mixer} | {outcome}", flush=True)


def model_alone(waters: int, max_memory: float) -> tuple[int, float, float, float]:
    """For B3LYP: basis functions, seconds to set up and for one step, and the peak MB of set-up and steps.

    In place of a Fock matrix it takes one whose lowest orbitals are the guess's natural ones.
    """
    mf = case("b3lyp", f"water:{waters}").build().set(max_memory=max_memory)
    s, dm = mf.get_ovlp(), np.asarray(mf.get_init_guess())
    fock = 0.3 * s + 0.3 * mf.mol.intor("int1e_kin") - 0.8 * s @ dm @ s
    system, problem = system_of(s, fock, mf), Problem("E", known_occupations=True, aufbau=True)
    start = system.point(fock, dm)
    gc.collect()
    tracemalloc.start()
    with blas_threads(len(s)):
        begun = CLOCK()
        model = ResponseModel(mf, system, start)
        built = CLOCK()
        scf = Preconditioner(model, system, problem).problem_about(
            start, Occupations(mf, system, problem, start.dm), problem
        )
        ready = CLOCK()
        scf._evaluate(start)
        step = CLOCK() - ready
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    peak = max(peak, held + MATRICES * dm.nbytes) / 1e6  # with the histories, as the model budgets for them
    times = f"set-up {built - begun:.1f} s | step {step:.2f} s"
    print(f"{len(s)} functions | {times} | peak {peak:.0f} MB | {model.description}", flush=True)
    return len(s), built - begun, step, peak


def model(max_memory: str, *sizes: str) -> None:
    from matplotlib.figure import Figure

    n, setup, step, peak = np.array([model_alone(int(size), float(max_memory)) for size in sizes]).T
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    panels = {"seconds": {"set-up": setup, "one step": step}, "MB": {"peak memory": peak}}
    for axes, (unit, curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name, values in curves.items():
            axes.loglog(
                n, values, "o-", label=f"{name}, $n^{{{np.polyfit(np.log(n), np.log(values), 1)[0]:.2f}}}$"
            )
        axes.set(xlabel="basis functions, n", ylabel=unit)
        axes.set_xticks(n, [f"{size:.0f}" for size in n])
        axes.set_xticks([], minor=True)
        axes.legend()
    figure.savefig("model-size.png", dpi=90)


if __name__ == "__main__":
    {"run": run, "model": model}[sys.argv[1]](*sys.argv[2:])
