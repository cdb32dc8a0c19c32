"""The mixin through which `accelerate` takes part in a scanner."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf import gto, lib

from ..compat.mixins import without_mixin
from ..scf.pyscf_loop.recognise import is_smeared
from ..scf.solution.memory import Memory
from ..scf.solution.trajectory import label_of

if TYPE_CHECKING:
    Base = Any
else:
    Base = object


class ScannerMixin(Base):
    """Mixin for an accelerated scanner, which takes each guess from the earlier geometries that converged."""

    __name_mixin__ = "Following"
    mo_coeff: Any
    mo_occ: Any

    def __call__(self, mol_or_geom: Any, **kwargs: Any) -> Any:
        if self.max_cycle <= 0 or "dm0" in kwargs:
            return super().__call__(mol_or_geom, **kwargs)
        is_mol = isinstance(mol_or_geom, gto.MoleBase)
        mol = mol_or_geom if is_mol else self.mol.set_geom_(mol_or_geom, inplace=False)
        memory = Memory.of_orbitals(self)
        fallback = memory.fallback if memory else None
        # Go back to the last frame that converged, unless this call is to carry a failed one on.
        if fallback and not np.array_equal(self.mol.atom_coords(), mol.atom_coords()):
            fits = label_of(self, self.mol) == label_of(self, mol)
            self.mo_coeff, self.mo_occ = fallback if fits else (None, None)
            memory, fallback = Memory.of_orbitals(self), None
        orbitals = self.mo_coeff, self.mo_occ
        # A frame that fails from the user's own guess is still the nearest to the state that was asked for.
        if not fallback and (self.mo_coeff is None or (memory and memory.trajectory.overlaps)):
            fallback = orbitals

        self.reset(mol)
        if memory and self._crop_settings.extrapolate:
            overlap = np.asarray(self.get_ovlp(mol))
            memory.prediction = memory.trajectory.predict(label_of(self, mol), overlap, is_smeared(self))
            kwargs |= {} if memory.prediction is None else {"dm0": memory.prediction}
        self.converged = False
        try:
            energy = super().__call__(mol, **kwargs)
        except BaseException:
            self.mo_coeff, self.mo_occ = fallback or orbitals
            raise
        if not self.converged and (failed := Memory.of_orbitals(self)):
            failed.fallback = fallback
        return energy

    def undo_scanner(self) -> Any:
        if cls := without_mixin(type(self), ScannerMixin):
            return lib.view(self, cls).undo_scanner()
        return super().undo_scanner()
