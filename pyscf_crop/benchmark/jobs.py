"""What follows the SCF in a whole job: an optimisation, frequencies or a spectrum."""

import io
import logging
from contextlib import redirect_stderr
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from .cases import Case, InputError
from .products import measured

JOBS = ("energy", "optimisation", "frequencies", "spectrum")
STATES = 5
UNITS = {"frequencies": "cm-1", "spectrum": "Eh"}  # of a job's values


class Outcome(NamedTuple):
    converged: bool
    energy: float
    products: int = 0
    values: tuple[float, ...] = ()


def with_job(case: Case, job: str, states: int) -> Case:
    if job not in JOBS:
        raise InputError(f"unknown task {job!r}; choose from {', '.join(JOBS)}")
    if job == "energy":
        return case
    if case.cell or case.smearing or case.spin_orbit or case.method not in ("RHF", "UHF", "RKS", "UKS"):
        raise InputError(f"{case.name}: --task {job} needs a molecule in RHF, UHF, RKS or UKS, not smeared")
    if job != "spectrum" and ";" not in case.atom:
        raise InputError(f"{case.name}: --task {job} needs more than one atom")
    if job == "optimisation" and not find_spec("geometric"):
        raise InputError("--task optimisation needs: pip install geometric")
    return replace(
        case,
        name=f"{case.name}:{job}",
        job=job,
        states=states if job == "spectrum" else None,
        lowest_known_energy=None if job == "optimisation" else case.lowest_known_energy,
    )


def complete(case: Case, mf: Any) -> Outcome:
    """The rest of the job, for a converged `mf`."""
    if case.job == "optimisation":
        return _optimisation(mf)
    with measured(mf) as cost:
        if case.job == "frequencies":
            converged, values = True, _frequencies(mf)
        else:
            td = (mf.TDDFT() if case.xc else mf.TDHF()).run(nstates=case.states)
            converged, values = bool(np.all(td.converged)), td.e
    if not np.isfinite(values).all():
        raise ArithmeticError(f"the values of the {case.job} are not finite")
    return Outcome(converged, float(mf.e_tot), int(cost.products), tuple(map(float, values)))


def _frequencies(mf: Any) -> np.ndarray:
    """Imaginary ones are negative."""
    from pyscf.hessian import thermo

    analysis = thermo.harmonic_analysis(mf.mol, mf.Hessian().kernel(), imaginary_freq=False)
    return analysis["freq_wavenumber"]


def _optimisation(mf: Any) -> Outcome:
    from pyscf.geomopt import geometric_solver

    energies: list[float] = []
    before = logging.root.manager.disable
    logging.disable()  # geomeTRIC reports every step
    try:
        with redirect_stderr(io.StringIO()):
            converged, _ = geometric_solver.kernel(mf, callback=lambda step: energies.append(step["energy"]))
    finally:
        logging.disable(before)
    return Outcome(bool(converged), float(energies[-1]))
