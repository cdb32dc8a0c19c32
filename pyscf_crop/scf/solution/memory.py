"""All that one job leaves for the next, which may continue it. Nothing of this is stored on the SCF object.

It is filed under the job's occupations. So it passes to each copy and scanner that has them, and is freed
with them. The mixer keeps the last one too: it is pickled, and PySCF can replace the occupations without it.
"""

import weakref
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyscf import lib

from .trajectory import Trajectory

# The most by which an element of the density changes in a run that PySCF ends before it calls the mixer.
UNCHANGED = 1e-3

_filed: dict[int, "Memory"] = {}


@dataclass
class Memory:
    """Of a job that ended on this `density`.

    Attributes
    ----------
    seeks_minimum : bool
        The job did, and was not holding a state of the user's.
    trajectory : Trajectory
        The geometries of a scanner that have converged.
    search : tuple or None
        The overlap matrix at a scanner's last wide search, and the gap to the next state.
    fallback : tuple or None
        If a scanner's frame has failed, the orbitals and occupations from which the next geometry starts.
    prediction : ndarray or None
        The guess that a scanner has made from the `trajectory`.
    """

    density: np.ndarray
    seeks_minimum: bool
    trajectory: Trajectory = field(default_factory=Trajectory)
    search: tuple[np.ndarray, float] | None = None
    fallback: tuple[Any, Any] | None = None
    prediction: np.ndarray | None = None

    @staticmethod
    def continued_by(mf: Any, start: Any) -> "Memory | None":
        """That of the last job of `mf`, if a run from the density `start` continues it."""
        if start is None or mf.mo_occ is None or isinstance(start, str):
            return None
        memory = _filed.get(id(_first_array(mf.mo_occ))) or getattr(mf.diis, "_memory", None)
        if memory is None or start is memory.prediction:
            return memory
        if np.shape(start) != memory.density.shape:  # a scanner projects its last orbitals onto a new basis
            return memory if isinstance(mf, lib.SinglePointScanner) else None
        return memory if abs(np.asarray(start) - memory.density).max() < UNCHANGED else None

    @staticmethod
    def of_orbitals(mf: Any) -> "Memory | None":
        """That of the job which gave `mf` its orbitals, unless the user has changed them since."""
        if mf.mo_coeff is None or mf.mo_occ is None:
            return None
        return Memory.continued_by(mf, mf.make_rdm1())

    def keep(self, mf: Any) -> None:
        """File it for the present results of `mf`."""
        occupations = _first_array(mf.mo_occ)
        if isinstance(occupations, np.ndarray):
            _filed[id(occupations)] = self
            weakref.finalize(occupations, _filed.pop, id(occupations), None)
        if hasattr(mf.diis, "_memory"):
            mf.diis._memory = self


def _first_array(occupations: Any) -> Any:
    """Those of two spins or of k-points may be a list, to which nothing can refer weakly."""
    while isinstance(occupations, list | tuple) and occupations:
        occupations = occupations[0]
    return occupations
