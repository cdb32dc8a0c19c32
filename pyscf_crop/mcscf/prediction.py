"""Predicts the orbitals at a scanner's next geometry.

The core and the active space are written as one density, with the occupations 2 and 1, which a `Trajectory`
extrapolates as it does that of an SCF.
"""

from typing import Any

import numpy as np

from ..compat import private
from ..scf.solution.trajectory import Trajectory, label_of

NEAR = 0.9  # least overlap with the predicted spaces; a start with less is the user's, and is kept


def extended(mc: Any, path: Trajectory, mo: np.ndarray) -> Trajectory:
    """The `path` with the solution `mo` at the present geometry."""
    core, occupied = np.asarray(mo[:, : mc.ncore]), np.asarray(mo[:, : mc.ncore + mc.ncas])
    return path.extended(_label(mc), private.reference(mc).get_ovlp(), core @ core.T + occupied @ occupied.T)


def predicted(mc: Any, path: Trajectory, start: np.ndarray) -> np.ndarray:
    """The orbitals in the predicted spaces that are nearest to those of the `start`."""
    overlap = private.reference(mc).get_ovlp()
    dm = path.predict(_label(mc), overlap, fractional=False)
    if dm is None or mc.frozen is not None or mc.extrasym is not None:
        return start
    vectors = np.linalg.eigh(-start.T @ overlap @ dm @ overlap @ start)[1]
    rotation = np.empty_like(vectors)
    for space in (slice(mc.ncore), slice(mc.ncore, mc.ncore + mc.ncas), slice(mc.ncore + mc.ncas, None)):
        left, cosines, right = np.linalg.svd(vectors[space, space])
        if cosines.min(initial=1) < NEAR:
            return start
        rotation[:, space] = vectors[:, space] @ (left @ right).T
    return start @ rotation


def _label(mc: Any) -> Any:
    return *label_of(private.reference(mc), mc.mol), mc.ncore, mc.ncas
