"""Dynamics and geometry optimisation: Fock builds and the whole job's wall time, gradients included.

pyscf-crop-bench --study trajectories            # dynamics and optimisation, each with its ablation
pyscf-crop-bench --study trajectories drift      # 1000 steps at constant energy
"""

import io
import logging
from contextlib import redirect_stderr
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np
from pyscf import md
from pyscf.geomopt import geometric_solver

from ... import accelerate
from ..cases import suite
from ..measure import Meter, Result
from .common import print_row

CASES = {case.name: case for case in suite("everyday")}
CONTENDERS = {
    "DIIS": lambda mf: mf,
    "model alone": partial(accelerate, early_stop=False, cheap_start=False, extrapolate=False),
    "+ early stop": partial(accelerate, extrapolate=False),
    "accelerate": accelerate,
}
HALF_FEMTOSECOND = 20.67  # atomic units


def small(name, basis="6-31g"):
    return replace(CASES[name], basis=basis, grid_level=2)


def dynamics(mf, steps=30):
    """The total energy at each step, from velocities drawn at 300 K."""
    velocities = md.distributions.MaxwellBoltzmannVelocity(mf.mol, T=300, rng=np.random.default_rng(0))
    run = md.NVE(
        mf, dt=HALF_FEMTOSECOND, steps=steps, veloc=velocities, verbose=0, frames=[], incore_anyway=True
    )
    run.stdout = io.StringIO()
    return np.array([frame.etot for frame in run.run().frames])


def optimisation(mf):
    energies = []
    mf.mol.set_geom_(
        mf.mol.atom_coords() + 0.08 * np.random.default_rng(0).normal(size=(mf.mol.natm, 3)), unit="bohr"
    )
    with redirect_stderr(io.StringIO()):
        geometric_solver.optimize(mf, callback=lambda scope: energies.append(scope["energy"]))
    return np.array(energies)


def compare(job, case, contenders):
    for name in contenders:
        meter = Meter(Result(case.name, name), perf_counter)
        mf, start = CONTENDERS[name](meter.counted(case.build())), perf_counter()
        energies = job(mf)
        seconds, steps = perf_counter() - start, len(energies)
        slope = np.polyfit(np.arange(steps), energies, 1)[0]
        last = f"E {energies[-1]:.8f}" if job is optimisation else f"drift {slope * steps:.2e} Eh"
        print_row(
            case.name,
            name,
            f"{steps} steps",
            f"{meter.builds + meter.result.cheap_builds} builds",
            f"{seconds:.1f} s",
            last,
        )


def main(kind: str = "") -> None:
    logging.disable()
    if kind == "drift":
        compare(
            partial(dynamics, steps=1000),
            replace(small("h2o2_pbe0", "sto-3g"), method="RHF", xc=None),
            ["DIIS", "accelerate"],
        )
    else:
        for job in (dynamics, optimisation):
            for name in ("ch3ch2o_hf", "cof2_hf", "h2co_pbe"):
                compare(job, small(name), CONTENDERS)
