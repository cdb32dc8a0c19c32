"""The mixin through which `accelerate` takes part in a scanner."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf import gto, lib

from ..compat.mixins import without_mixin
from ..compat.temporary import attributes
from ..scf.pyscf_loop.recognise import is_smeared
from ..scf.solution.trajectory import JUMP, Trajectory, label_of

if TYPE_CHECKING:
    Base = Any
else:
    Base = object

# Eh for a change of 1 in an overlap element. That is some 2.5 bohr, and the forces in two low states differ
# by about 0.1 Eh/bohr at most.
CLOSING = 0.25
UNSEEN = 0.03  # Eh; a search that has seen no other state has looked about this far above the lowest


class ScannerMixin(Base):
    """Mixin for an accelerated scanner, which takes each guess from the earlier geometries that converged."""

    __name_mixin__ = "Following"
    mo_coeff: Any
    mo_occ: Any
    _crop_minimum: Any
    _crop_trajectory = Trajectory()
    _crop_orbitals: Any = None  # those of the last frame that converged,
    _crop_occupations: Any = None
    _crop_followed: Trajectory | None = None  # during a call, the path that its guess comes from
    _crop_search: Any = None  # the overlap matrix at the last wide search, and the gap to the next state
    _crop_failure: Any = None  # and the orbitals and geometry of one that has failed since

    def __call__(self, mol_or_geom: Any, **kwargs: Any) -> Any:
        if self.max_cycle <= 0:
            return super().__call__(mol_or_geom, **kwargs)
        is_mol = isinstance(mol_or_geom, gto.MoleBase)
        mol = mol_or_geom if is_mol else self.mol.set_geom_(mol_or_geom, inplace=False)
        self._set_failure_aside(mol)
        self._crop_continues = self._is_last_minimum(kwargs.get("dm0"))
        # A frame that fails from the user's own guess is still the nearest to the state that was asked for.
        replaceable = "dm0" not in kwargs and (self.mo_coeff is None or self.mo_coeff is self._crop_orbitals)
        self.converged, continues = False, self._crop_continues
        try:
            return self._frame(mol, **kwargs)
        finally:
            del self._crop_continues
            failed = replaceable and not self.converged
            self._crop_failure = (self.mo_coeff, mol.atom_coords(), continues) if failed else None

    def undo_scanner(self) -> Any:
        if cls := without_mixin(type(self), ScannerMixin):
            return lib.view(self, cls).undo_scanner()
        return super().undo_scanner()

    def _set_failure_aside(self, mol: Any) -> None:
        """Go back to the last frame that converged, unless this call is to carry the failed one on."""
        if self._crop_failure is None:
            return
        orbitals, geometry, was_minimum = self._crop_failure
        if orbitals is self.mo_coeff and (
            orbitals is None or not np.array_equal(geometry, mol.atom_coords())
        ):
            fits = self._crop_trajectory.label == label_of(self, mol)
            self.mo_coeff, self.mo_occ = (
                (self._crop_orbitals, self._crop_occupations) if fits else (None, None)
            )
            self._crop_minimum = np.asarray(self.make_rdm1()) if was_minimum and fits else None

    def _has_cause_to_search(self) -> bool:
        """Unless the state has been followed, and the geometry has changed too little for another to pass
        it."""
        overlap, path = np.asarray(self.get_ovlp()), self._crop_followed
        if path is None or self._crop_search is None:
            return True
        if not path.has_followed(label_of(self, self.mol), overlap, np.asarray(self.make_rdm1())):
            return True
        searched_at, gap = self._crop_search
        return bool(CLOSING * abs(overlap - searched_at).max() > min(gap, UNSEEN))

    def _note_search(self, gap: float) -> None:
        self._crop_search = np.asarray(self.get_ovlp()), gap

    def _frame(self, mol: Any, **kwargs: Any) -> Any:
        self.reset(mol)
        label, overlap, own_guess = label_of(self, mol), np.asarray(self.get_ovlp(mol)), "dm0" in kwargs
        # The user may have cleared or replaced the orbitals, to escape the state that was being followed.
        path = self._crop_trajectory if self._crop_orbitals is self.mo_coeff else Trajectory()
        predicts = self._crop_settings.extrapolate and not own_guess
        if predicts and (guess := path.predict(label, overlap, is_smeared(self))) is not None:
            kwargs["dm0"] = guess
        with attributes(self, _crop_followed=None if own_guess else path):
            energy = super().__call__(mol, **kwargs)
        if self.converged:
            self._crop_trajectory = path.extended(label, overlap, np.asarray(self.make_rdm1()))
            self._crop_orbitals, self._crop_occupations = self.mo_coeff, self.mo_occ
            if self._crop_trajectory.jump and not own_guess:
                lib.logger.warn(self, JUMP, self._crop_trajectory.jump)
        return energy
