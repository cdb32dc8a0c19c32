"""What a run says of its solution: that it is a saddle point, or not the state that was asked for."""

from typing import Any

import numpy as np

from ...compat import closures
from ...mixing.problem import Problem
from ...mixing.rotations import Orbitals
from ...mixing.system import System, adjoint
from ...states.modes import MODEL_ERROR
from .analysis import Analysis, repeats_exactly, unsupported

SADDLE = (
    "This SCF solution is a saddle point (orbital Hessian eigenvalue %.3f Eh or less), so a lower one "
    "exists. The option stable=True goes on to it."
)
POOR_OVERLAP = 0.7  # an orbital with less has under half its weight in the space that was asked for
OVERLAP = "The least overlap of an occupied orbital with the requested occupied space is %.3f"
LOST = (
    ". So this is probably not the state that was asked for. Check the orbitals; try another pair of them, "
    "localised ones, symmetry with irrep_nelec, or a larger level shift."
)


def warn_of_saddle(analysis: Analysis, problem: Problem, had_trouble: bool, log: Any) -> None:
    """Look in the model, if there is cause for doubt. Real builds must bear it out."""
    mf, system, point = analysis.mf, analysis.system, analysis.point
    if problem.fractional or unsupported(mf, with_occupations=False):
        return
    is_plain = not had_trouble and system.capacity(point.dm) == 2
    if is_plain and Orbitals(system, point).homo_lumo_gap > problem.wide_gap:
        return
    if (search := analysis.search(all_soft=False)).proposed and search.proposed.values[0] < -2 * MODEL_ERROR:
        if not repeats_exactly(mf):
            analysis.rebuild()
        if (value := search.upper_bound()) < -MODEL_ERROR:
            log.warn(SADDLE, value)


def requested_density(mf: Any, system: System, guess: Any) -> np.ndarray | None:
    """The density of the orbitals that ``mom_occ`` was given, or else the `guess` if it has whole
    occupations."""
    if spins := closures.mom_orbitals(mf):
        dm = system.blocks([c @ adjoint(c) for c in spins])
        return _high_spin(system, dm) if system.open_shell else dm
    if guess is None or np.size(guess) % system.overlap.size:
        return None
    return system.blocks(guess) if system.is_idempotent(system.blocks(guess)) else None


def _high_spin(system: System, dm: np.ndarray) -> np.ndarray:
    """PySCF's restricted open shell reads only the total occupations. Each single electron has spin up."""
    numbers, vectors = np.linalg.eigh(system.orthonormal(dm.sum(axis=0)))
    orbitals = system.x @ vectors
    return np.array([(orbitals * (numbers > least)[:, None]) @ adjoint(orbitals) for least in (0.5, 1.5)])


def report_overlap(system: System, requested: np.ndarray, dm: np.ndarray, log: Any) -> None:
    """The least overlap is the cosine of the largest angle between the two occupied spaces."""
    if requested.shape != dm.shape:
        return
    least = 1.0
    blocks = (
        system.orthonormal(d).reshape(-1, *system.x.shape[-1:] * 2)
        for d in (requested, dm / system.capacity(dm))
    )
    for wanted, found in zip(*blocks, strict=True):
        if count := round(np.trace(found).real):
            space = np.linalg.eigh(wanted)[1][:, -count:]
            least = min(least, np.sqrt(abs(np.linalg.eigvalsh(adjoint(space) @ found @ space)[0])))
    if least < POOR_OVERLAP:
        log.warn(OVERLAP + LOST, least)
    else:
        log.note(OVERLAP, least)
