"""Large molecules: whole runs, and the response model's own time and memory against size.

    pyscf-crop-bench --study size run MIXER METHOD MOLECULE...    # as in: run cdiis hf ice:25 helix:3 cobalt
    pyscf-crop-bench --study size threads METHOD MOLECULE...      # the serial shares of both, on two threads
    pyscf-crop-bench --study size model MAX_MEMORY WATERS...      # makes no Fock build; draws model-size.png

METHOD is hf or a functional, with -df for density fitting.
MOLECULE is water:N, ice:N, helix:N or cobalt; see compact.py.
"""

import gc
import multiprocessing
import os
import tracemalloc
from collections.abc import Callable
from time import perf_counter, process_time
from typing import Any

import numpy as np

from ...mixing.determinant import Determinant
from ...mixing.rotations import Orbitals
from ...model.response import MATRICES, ResponseModel
from ...model.surface import Surface
from ...scf.pyscf_loop.recognise import system_of
from ...support.threads import blas_threads
from ..cases import Case, InputError
from ..measure import measure
from . import compact
from .common import new_figure, print_row

CORES = 16  # of the estimate
SLEEPING_THREADS = {
    "OMP_NUM_THREADS": "2",
    "OMP_WAIT_POLICY": "passive",
    "GOMP_SPINCOUNT": "0",
    "OPENBLAS_THREAD_TIMEOUT": "4",
}


class LargeCase(Case):
    def build(self):
        return super().build().set(direct_scf_tol=1e-11)


def case(method: str, molecule: str) -> Case:
    kind, _, count = molecule.partition(":")
    if kind == "cobalt":
        atoms, basis, charge = compact.hexaammine("Co"), "def2-tzvp", 3
    else:
        atoms, basis, charge = (
            {"water": compact.droplet, "ice": compact.ice, "helix": compact.helix}[kind](int(count)),
            "def2-svp",
            0,
        )
    text = "; ".join(f"{symbol} {x:.5f} {y:.5f} {z:.5f}" for symbol, (x, y, z) in atoms)
    xc = None if method.startswith("hf") else method.removesuffix("-df")
    options: dict[str, Any] = {"grid_level": 2, "density_fit": method.endswith("-df")}
    return LargeCase(
        molecule, "", text, "Angstrom", charge, 0, basis, None, "RKS" if xc else "RHF", xc, **options
    )


def run(mixer: str, method: str, *molecules: str) -> None:
    for molecule in molecules:
        job = case(method, molecule)
        r: Any = measure(job, mixer, 1e-8, 50)
        outcome = r.error or (
            f"converged {r.converged} | E {r.energy:.8f} | {r.all_builds} builds | {r.wall_seconds:.1f} s | "
            f"mixer {r.mixer_seconds:.1f} s | model {(r.model_bytes or 0) / 1e6:.0f} MB"
        )
        print(f"{molecule} | {job.build().mol.nao} functions | {method} | {mixer} | {outcome}", flush=True)


def _wall_and_processor() -> Any:
    """Two clocks in one number that can be added and subtracted: its real and its imaginary part."""
    return complex(perf_counter(), process_time())


def serial_share(seconds: complex) -> float:
    """On two threads that sleep when idle, wall = serial + parallel / 2 and processor = serial + parallel."""
    return float(np.clip(2 * seconds.real / seconds.imag - 1, 0, 1))


def on_many_cores(seconds: complex) -> float:
    """By Amdahl's law."""
    serial = serial_share(seconds)
    return seconds.imag * (serial + (1 - serial) / CORES)


def threads(method: str, *molecules: str) -> None:
    """The serial shares of DIIS's run and of ours. It needs two idle cores."""
    os.environ.update(SLEEPING_THREADS)
    for molecule in molecules:
        job = case(method, molecule)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            runs = [(job, mixer, 1e-8, 50, _wall_and_processor) for mixer in ("cdiis", "accelerate")]
            results: list[Any] = pool.starmap(measure, runs)
        diis, ours = results
        theirs, whole, mixer = diis.wall_seconds, ours.wall_seconds, ours.mixer_seconds
        print_row(
            f"{molecule} | {job.build().mol.nao} functions | {method}",
            f"builds {diis.fock_builds}, {ours.all_builds} | dE {ours.energy - diis.energy:.0e}",
            f"DIIS {theirs.real:.1f} s, serial {serial_share(theirs):.0%}",
            f"ours {whole.real:.1f} s, serial {serial_share(whole):.0%}",
            f"of which the mixer {mixer.real:.1f} s, serial {serial_share(mixer):.0%}",
            f"estimate for {CORES} cores {on_many_cores(whole) / on_many_cores(theirs):.2f}",
        )


def model_alone(waters: int, max_memory: float) -> tuple[int, float, float, float]:
    """For B3LYP: basis functions, seconds to set up and for one step, and the peak MB, histories included.

    In place of a Fock matrix it takes one whose lowest orbitals are the guess's natural ones.
    """
    mf = case("b3lyp", f"water:{waters}").build().set(max_memory=max_memory)
    s, dm = mf.get_ovlp(), np.asarray(mf.get_init_guess())
    fock = 0.3 * s + 0.3 * mf.mol.intor("int1e_kin") - 0.8 * s @ dm @ s
    system = system_of(s, fock, mf)
    start = system.point(fock, mf.make_rdm1(*_filled(mf, fock, s)))
    gc.collect()
    tracemalloc.start()
    with blas_threads(len(s)):
        begun = perf_counter()
        model = ResponseModel(mf, system, start)
        orbitals = Orbitals(system, start)
        precondition = model.preconditioner(orbitals)  # serves until the orbitals have turned far
        determinant = Determinant.of(system, orbitals)
        built = perf_counter()
        surface = Surface(system, start, model)
        histories = np.ones((MATRICES, *fock.shape))  # as many as a run holds at its peak
        ready = perf_counter()
        surface(determinant.turned(1e-3 * precondition(determinant.angles_of(start.residual))).density())
        step = perf_counter() - ready
    del histories
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    times = f"set-up {built - begun:.1f} s | step {step:.2f} s"
    print(f"{len(s)} functions | {times} | peak {peak:.0f} MB | {model.description}", flush=True)
    return len(s), built - begun, step, peak


def _filled(mf, fock, overlap):
    levels, orbitals = mf.eig(fock, overlap)
    return orbitals, mf.get_occ(levels, orbitals)


def model(max_memory: int, *sizes: int) -> None:
    n, setup, step, peak = np.array([model_alone(size, max_memory) for size in sizes]).T
    if len(n) < 2:
        return
    figure = new_figure(9, 3.5)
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


def main(mode: str, *arguments: Any) -> None:
    modes: dict[str, Callable[..., None]] = {"run": run, "threads": threads, "model": model}
    if mode not in modes:
        raise InputError(f"size: unknown mode {mode!r}; choose from {', '.join(modes)}")
    modes[mode](*arguments)
