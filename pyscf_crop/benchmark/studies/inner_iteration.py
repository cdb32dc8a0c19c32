"""CROP's short history against Anderson's long one, as the inner iteration for a Delta-SCF state.

Usage: pyscf-crop-bench --study inner_iteration [EVERY]

Each solves the model's equations about the guess of the suite `excited`, or of EVERY so many of its states,
to a thousandth of the residual. The Jacobian is the orbital Hessian, which is symmetric but not definite.
Scaled by the roots of the gaps' sizes it stays symmetric, as CROP's theory asks. Divided by the gaps with
their signs it is nearly the unit matrix, but no longer symmetric.
"""

from statistics import median

import numpy as np

from ...linalg.crop import Keep, crop_update
from ...linalg.subspace import Subspace
from ...mixing.rotations import Orbitals, rotated
from ...model.surface import Surface
from ...scf.solution.analysis import Analysis
from ...scf.solve.steps.stationary import LONGEST, SMALLEST_GAP, STEPS
from ..cases import suite

HISTORIES: dict[str, tuple[Keep, int]] = {
    "Anderson, depth 20": ("trial", 20),
    "Anderson, depth 2": ("trial", 2),
    "CROP, depth 20": ("mixed", 20),
    "CROP, depth 2": ("mixed", 2),
}


def steps_needed(surface: Surface, keep: Keep, depth: int, symmetric: bool) -> float:
    system, start, history = surface.system, surface.centre, Subspace(depth, real=True)
    orbitals = Orbitals(system, start)
    roots = (orbitals.steps != 0) / np.sqrt(np.maximum(abs(orbitals.gaps), SMALLEST_GAP))
    left, right = (roots, roots) if symmetric else (np.copysign(roots**2, orbitals.gaps), roots > 0)
    x, point = np.zeros_like(start.residual), start
    for count in range(1, STEPS + 1):
        mixed, rest, _ = crop_update(history, x, -orbitals.part(point.residual, left), keep)
        step = mixed + rest - x
        x = x + step * min(1, LONGEST / (np.linalg.norm(orbitals.part(step, right)) or 1))
        point = surface(rotated(system, start.dm, orbitals.part(x, right)))
        if point.norm < 1e-3 * start.norm:
            return count
    return np.inf


def main(every: int = 1) -> None:
    counts: dict[tuple[bool, str], list[float]] = {}
    for case in suite("excited")[::every]:
        mf = case.build()
        analysis = Analysis.of(mf, np.asarray(mf.init_guess))
        surface = Surface(analysis.system, analysis.point, analysis.model)
        for symmetric in (True, False):
            for name, history in HISTORIES.items():
                counts.setdefault((symmetric, name), []).append(steps_needed(surface, *history, symmetric))
    for (symmetric, name), steps in counts.items():
        solved = f"{np.isfinite(steps).sum()} of {len(steps)} within {STEPS} steps"
        print(f"{'symmetric' if symmetric else 'signed':9}  {name:18}  median {median(steps):4}  {solved}")
