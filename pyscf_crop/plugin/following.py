"""The mixin through which `accelerate` takes part in a scanner."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf import gto

from ..scf.recognise import is_smeared
from .trajectory import Trajectory

if TYPE_CHECKING:
    Base = Any
else:
    Base = object


class Following(Base):
    """Mixin for an accelerated scanner, which predicts each guess from the earlier geometries."""

    __name_mixin__ = "Following"
    _crop_trajectory = Trajectory()
    _crop_orbitals: Any = None

    def __call__(self, mol_or_geom: Any, **kwargs: Any) -> Any:
        last = self._crop_minimum
        self._crop_continues = "dm0" not in kwargs and last is not None and last is self.mo_coeff
        try:
            run = self._predicted if self._crop_settings.extrapolate else super().__call__
            return run(mol_or_geom, **kwargs)
        finally:
            del self._crop_continues

    def _predicted(self, mol_or_geom: Any, **kwargs: Any) -> Any:
        mol = (
            mol_or_geom
            if isinstance(mol_or_geom, gto.MoleBase)
            else self.mol.set_geom_(mol_or_geom, inplace=False)
        )
        self.reset(mol)
        label = mol.elements, mol.ao_loc.tolist(), mol.nelectron, mol.spin, getattr(self, "xc", None)
        overlap = np.asarray(self.get_ovlp(mol))
        # The user may have cleared or replaced the orbitals, to leave the state that was being followed.
        path, orbitals = self._crop_trajectory, self._crop_orbitals
        path, self._crop_trajectory = path if orbitals is self.mo_coeff else Trajectory(), Trajectory()
        if "dm0" not in kwargs and (guess := path.predict(label, overlap, is_smeared(self))) is not None:
            kwargs["dm0"] = guess
        energy = super().__call__(mol, **kwargs)
        if self.converged:
            self._crop_trajectory = path.extended(label, overlap, np.asarray(self.make_rdm1()))
            self._crop_orbitals = self.mo_coeff
        return energy
