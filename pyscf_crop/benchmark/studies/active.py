"""The suite ``active``: CASSCF with accelerate, beside PySCF's solvers.

Usage: pyscf-crop-bench --study active [JOBS] [CONTENDERS]

JOBS is all, even, odd, direct, large, or names with commas between them; even and odd leave out the direct
ones. The large active spaces are not among all.
CONTENDERS are from pyscf, approx_hessian, newton, accelerate and stable. In their place, "inner" compares
L-BFGS and CROP as the iteration in the model.

Each run has a process of its own, and begins from the same orbitals. Its time leaves out the SCF.
"""

import multiprocessing
import resource
from dataclasses import dataclass
from itertools import count
from statistics import geometric_mean, median
from time import perf_counter
from typing import Any

import numpy as np
from pyscf import lib

from ... import accelerate
from ...linalg.crop import crop_update
from ...linalg.subspace import Subspace
from ...mcscf.active_space import least_overlap
from ...mcscf.ci import LOOSEST, CISolver
from ...mcscf.fitted import FittedIntegrals
from ...mcscf.one_step import CI_RESIDUAL, LONGEST, PAIRS, Goal, OneStep
from ...mcscf.super_ci import SuperCI
from ...mcscf.surface import CASSurface, Wavefunction
from ..cases import Case, InputError
from .active_jobs import JOBS, LARGE_SPACES, ActiveJob
from .common import print_row

CONTENDERS = {
    "pyscf": lambda mc: mc,
    "approx_hessian": lambda mc: mc.approx_hessian(),
    "newton": lambda mc: mc.newton().density_fit() if hasattr(mc, "with_df") else mc.newton(),
    "accelerate": accelerate,
    "stable": lambda mc: accelerate(mc, stable=True),
}
SAME = 1e-5  # Eh; two runs that end closer have found one solution
INNER_GOAL, INNER_STEPS = Goal(3e-5, np.inf), 150


@dataclass(frozen=True)
class CASOutcome:
    converged: bool
    energy: float
    builds: int  # real builds, or PySCF's transformations of the integrals
    ci_products: int  # not counted in an average over several spins
    seconds: float
    overlap: float
    megabytes: float  # the process's peak


def users_job(case: Case, size: list[int] | None, labels: str | None) -> ActiveJob:
    if case.cell or case.xc or case.smearing:
        raise InputError(f"{case.name}: a CASSCF needs a molecule, and no --xc or --smearing")
    mol, (electrons, orbitals) = case.build().mol, size or (0, 0)
    alpha, core = (electrons + mol.spin) / 2, (mol.nelectron - electrons) / 2
    if size and not (
        mol.spin <= alpha <= orbitals and core.is_integer() and 0 <= core <= mol.nao - orbitals < mol.nao
    ):
        raise InputError(
            f"{case.name}: {electrons} electrons in {orbitals} orbitals do not fit this molecule"
        )
    if missing := [
        label for label in (labels or "").split(",") if label and not len(mol.search_ao_label(label))
    ]:
        raise InputError(f"{case.name}: no atomic orbital has the label {missing[0]!r}")
    options = {"integrals": "fitted" if case.density_fit else "stored", "ecp": mol.ecp, "unit": mol.unit}
    start = labels or "canonical"
    return ActiveJob(
        case.name, mol.atom, mol.basis, electrons, orbitals, start, mol.spin, mol.charge, **options
    )


def prepare(job: ActiveJob) -> tuple[ActiveJob, dict[str, np.ndarray], np.ndarray]:
    """The job, the results of its SCF, and its starting orbitals."""
    mf = accelerate(job.reference()).run().undo_accelerate()
    job, mo = job.started(mf)
    return (
        job,
        {name: np.array(getattr(mf, name)) for name in ("mo_coeff", "mo_occ", "mo_energy")},
        np.array(mo),
    )


def _casscf(job: ActiveJob, results: dict[str, np.ndarray]) -> Any:
    mf = job.reference().set(**results)
    if job.integrals != "direct":
        mf.get_j()  # which leaves the integrals at hand, as the SCF has
    return job.casscf(mf)


def measure(contender: str, job: ActiveJob, results: dict[str, np.ndarray], mo: np.ndarray) -> CASOutcome:
    mc, cycles, products = CONTENDERS[contender](_casscf(job, results)), [0], count()

    class Counted:
        def contract_2e(self, *args: Any, **kwargs: Any) -> Any:
            next(products)
            return super().contract_2e(*args, **kwargs)  # type: ignore[misc]

    lib.set_class(mc.fcisolver, (Counted, type(mc.fcisolver)))
    mc.dump_flags()  # which imports modules
    start = perf_counter()
    mc.kernel(mo, callback=lambda variables: cycles.append(variables["imacro"]))
    seconds, active = perf_counter() - start, slice(mc.ncore, mc.ncore + mc.ncas)
    builds = len(set(cycles)) if not hasattr(mc, "record") else sum(np.diff(cycles) != 0)
    overlap = least_overlap(mo[:, active], mc.mo_coeff[:, active], mc._scf.get_ovlp())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return CASOutcome(
        bool(mc.converged), float(mc.e_tot), int(builds), next(products), seconds, overlap, peak
    )


def compare(jobs: list[ActiveJob], contenders: list[str]) -> None:
    """Ratios are to the first of the `contenders`."""
    found: list[tuple[ActiveJob, list[CASOutcome]]] = []
    print_row(
        "job",
        "solver",
        "converged",
        "energy/Eh",
        "builds",
        "CI products",
        "seconds",
        "least overlap",
        "peak MB",
    )
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for job in jobs:
            prepared = pool.apply(prepare, (job,))
            found.append((prepared[0], []))
            for contender in contenders:
                found[-1][1].append(run := pool.apply(measure, (contender, *prepared)))
                name = f"{job.name} ({prepared[0].electrons},{prepared[0].orbitals})"
                numbers = (
                    f"{run.energy:.8f}",
                    run.builds,
                    run.ci_products,
                    f"{run.seconds:.2f}",
                    f"{run.overlap:.2f}",
                )
                print_row(name, contender, run.converged, *numbers, round(run.megabytes))
    for index, contender in enumerate(contenders):
        print(contender + ":", _summary([(job, runs[index], runs[0]) for job, runs in found]))


def _summary(rows: list[tuple[ActiveJob, CASOutcome, CASOutcome]]) -> str:
    builds = [run.builds for _, run, _ in rows]
    parts = [f"converged {sum(run.converged for _, run, _ in rows)} of {len(rows)}"]
    parts.append(f"builds: median {median(builds):g}, most {max(builds)}")
    higher = [run.overlap > first.overlap for _, run, first in rows if run.energy > first.energy + SAME]
    parts.append(f"higher {len(higher)} ({sum(higher)} with more overlap)")
    parts.append(f"lower {sum(run.energy < first.energy - SAME for _, run, first in rows)}")
    for kind in ("stored", "fitted", "direct"):
        if times := [(run.seconds, first.seconds) for job, run, first in rows if job.integrals == kind]:
            typical, total = (
                geometric_mean([own / other for own, other in times]),
                np.divide(*np.sum(times, axis=0)),
            )
            parts.append(f"time, {kind}: typical {typical:.3f}, total {total:.3f}")
    return "; ".join(parts)


def _by_crop(surface: CASSurface, point: Wavefunction) -> Wavefunction:
    """CROP on the preconditioned step, with L-BFGS's history. A step that raises the energy is retaken
    plainly."""
    history, position, last_step = (
        Subspace(PAIRS),
        np.zeros(point.residual.shape),
        surface.steps + INNER_STEPS,
    )
    while point.norm > INNER_GOAL.gradient and surface.steps < last_step:
        metric = SuperCI(surface, point)
        plain = -metric(point.residual)
        mixed = crop_update(
            history, (position + plain).ravel(), metric(point.residual, -0.5).ravel(), "mixed"
        ).x
        for step in (mixed.reshape(plain.shape) - position, plain, plain / 3, plain / 9):
            step = step * min(1.0, LONGEST / float(np.linalg.norm(step)))
            trial = surface.at(surface.rotated(point.mo, step), point, (CI_RESIDUAL * point.norm) ** 2)
            if trial.energy < point.energy + trial.noise:
                break
            history = Subspace(PAIRS)
        point, position = trial, position + step
    return point


def inner_iterations(jobs: list[ActiveJob]) -> None:
    """Each entry is the steps to a gradient of 3e-5, and the gradient and energy at the end."""
    print_row("job", "L-BFGS", "CROP")
    for job, results, mo in map(prepare, jobs):
        mc, cells = _casscf(job, results), []
        if mc.mol.symmetry:
            mo = mc.run(mo, max_cycle_macro=0, canonicalization=False).mo_coeff  # labels the orbitals
        integrals = FittedIntegrals(mc)
        for solve in (lambda surface, start: OneStep(surface).solve(start, INNER_GOAL)[0], _by_crop):
            surface = CASSurface(mc, mo.shape[1], integrals, CISolver(mc, None, mc))
            end = solve(surface, surface.begin(np.asarray(mo), LOOSEST))
            cells.append(f"{surface.steps} {end.norm:.0e} {end.energy:.6f}")
        print_row(job.name, *cells)


def main(names: str = "all", contenders: str = "pyscf,approx_hessian,newton,accelerate") -> None:
    quick = [job for job in JOBS if job.integrals != "direct"]
    sets = {"all": list(JOBS), "even": quick[::2], "odd": quick[1::2], "direct": list(JOBS[len(quick) :])}
    every = (*JOBS, *LARGE_SPACES)
    sets |= {"large": list(LARGE_SPACES)} | {job.name: [job] for job in every}
    if unknown := (set(names.split(",")) - set(sets)) | (set(contenders.split(",")) - {*CONTENDERS, "inner"}):
        raise InputError(f"active: {min(unknown)!r} is no job or contender; see --study active --help")
    jobs = [job for job in every if any(job is other for name in names.split(",") for other in sets[name])]
    if "inner" in contenders.split(","):
        inner_iterations(jobs)
    else:
        compare(jobs, contenders.split(","))
