"""All that one job leaves for the next, which may continue it. Nothing of this is stored on the SCF object.

It is filed under the job's occupations. So it passes to each copy and scanner that has them, and is freed
with them. The mixer keeps the last one too: it is pickled, and PySCF can replace the occupations without it.
"""

import weakref
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyscf import lib

from ...states.margins import NEAR
from ...states.rules import Aim
from .trajectory import DEPTH, Trajectory, jump_message, label_of

# The most by which an element of the density changes in a run that PySCF ends before it calls the mixer.
UNCHANGED = 1e-3
# Eh for a change of 1 in an overlap element. That is some 2.5 bohr, and the forces in two low states differ
# by about 0.1 Eh/bohr at most.
CLOSING = 0.25

_filed: dict[int, "Memory"] = {}


@dataclass(frozen=True)
class LastSearch:
    """A search for states at the geometry with this `overlap`. The next state lay `gap` above the lowest."""

    label: Any
    overlap: np.ndarray
    gap: float
    is_wide: bool


@dataclass
class Memory:
    """Of a job that ended on this `density`.

    Attributes
    ----------
    aim, shift_holds_state
        As in its `Request`.
    trajectory : Trajectory
        The geometries of a scanner that have converged.
    frames : int
        The geometries of a scanner so far.
    fallback : tuple or None
        If a scanner's frame has failed, the orbitals and occupations from which the next geometry starts.
    prediction : ndarray or None
        The guess that a scanner has made from the `trajectory`.
    """

    density: np.ndarray
    aim: Aim
    shift_holds_state: bool = False
    trajectory: Trajectory = field(default_factory=Trajectory)
    frames: int = 0
    search: LastSearch | None = None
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

    @staticmethod
    def after(before: "Memory | None", aim: Aim, shift_holds_state: bool) -> "Memory":
        """For a job that is about to end, and that may have continued one `before`."""
        if before is None:
            return Memory(np.zeros(0), aim, shift_holds_state)
        return replace(before, aim=aim, shift_holds_state=shift_holds_state, fallback=None, prediction=None)

    def note_search(self, mf: Any, gap: float, is_wide: bool) -> None:
        self.search = LastSearch(label_of(mf, mf.mol), np.asarray(mf.get_ovlp()), gap, is_wide)

    def note_result(self, mf: Any, dm: np.ndarray, predicts: bool, may_search: bool) -> bool:
        """`keep` it with the final density. Returns whether a scanner's state has jumped, and warns if so."""
        self.density, jump = dm, 0.0
        if isinstance(mf, lib.SinglePointScanner):
            self.frames += 1
            if mf.converged:
                overlap, depth = np.asarray(mf.get_ovlp()), DEPTH if predicts else 1
                self.trajectory = self.trajectory.extended(label_of(mf, mf.mol), overlap, dm, depth)
                jump = self.trajectory.jump
        if jump:
            lib.logger.warn(
                mf, "%s", jump_message(mf.mol, self.frames, jump, may_search and self.aim is Aim.LOWEST)
            )
        self.keep(mf)
        return bool(jump)

    def has_followed(self, mf: Any) -> bool:
        """Whether a scanner is still in the state of its last geometry."""
        overlap, dm = np.asarray(mf.get_ovlp()), np.asarray(mf.make_rdm1())
        return self.trajectory.has_followed(label_of(mf, mf.mol), overlap, dm)

    def is_searched(self, mf: Any, widely: bool) -> bool:
        """Whether the atoms have moved too little since the last search for two states to have crossed."""
        search = self.search
        if search is None or search.label != label_of(mf, mf.mol) or (widely and not search.is_wide):
            return False
        return bool(CLOSING * abs(np.asarray(mf.get_ovlp()) - search.overlap).max() <= min(search.gap, NEAR))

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
