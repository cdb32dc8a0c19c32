"""The Coulomb and exchange matrices of the initial guess by density fitting, in a job with direct integrals.

This takes a tenth of the time of a direct build. The response model needs the same three-centre integrals,
and copies them from here.
"""

from typing import Any

import numpy as np
from pyscf import lib, scf

from ..model.interface import Method
from ..model.molecule.auxbasis import fits_cores, matched

# Shares of what max_memory leaves free. The integrals may take the first, and the rest is for work arrays.
# Up to the second, they leave the model all the memory that it can use, and are kept until it is built.
MOST, SHARED = 0.7, 0.3
WORK = 200  # MB for the work arrays of a small molecule


class FittedStart:
    """Supplies the ``get_jk`` of one build.

    Attributes
    ----------
    for_model : pyscf.df.DF or None
        The fitting, if its integrals are worth keeping for the model.
    """

    def __init__(self, fitting: Any, is_shared: bool) -> None:
        self._fitting = fitting
        self.for_model = fitting if is_shared else None

    @classmethod
    def of(cls, mf: Any) -> "FittedStart | None":
        """None for spinors and cells, and without a suitable fitting basis or the memory for it."""
        from pyscf import df

        mol = mf.mol
        if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF) or hasattr(mol, "lattice_vectors") or mol.omega:
            return None
        aux, method = matched(mol), Method.of(mf)
        if aux is None or not fits_cores(mol, aux):
            return None
        used = lib.current_memory()[0]
        free, megabytes = mf.max_memory - used, 4e-6 * mol.nao * (mol.nao + 1) * aux.nao
        needed = megabytes * (2 if method.omega else 1)  # range separation has a second tensor
        if method.has_exchange and needed > MOST * free:  # the Coulomb matrix alone needs no tensor
            return None
        fitting = df.DF(mol, aux.basis)
        # PySCF's work arrays fill whatever memory it is given.
        fitting.verbose, fitting.max_memory = 0, min(mf.max_memory, used + needed / MOST + WORK)
        return cls(fitting, needed <= SHARED * free)

    def get_jk(
        self,
        mol: Any,
        dm: Any,
        hermi: int = 1,
        with_j: bool = True,
        with_k: bool = True,
        omega: float | None = None,
    ) -> Any:
        if self.for_model is not None and self.for_model.auxmol is None:
            self.for_model.build()
        if not with_k:  # the imaginary part has no charge, and PySCF's direct Coulomb build refuses it
            dm = np.real(dm)
        return self._fitting.get_jk(with_orbitals(dm), hermi, with_j, with_k, omega=omega or None)


def with_orbitals(dm: Any) -> np.ndarray:
    """`dm`, tagged with factors in place of orbitals, which makes PySCF's fitted exchange far quicker.

    PySCF's unrestricted guesses have no such tags, and those of a user's guess may be out of date.
    """
    dm = np.asarray(dm)
    if np.iscomplexobj(dm):
        return dm
    values, vectors = np.linalg.eigh(dm)
    rounding = 1e-12 * abs(values).max()
    if values.min() < -rounding:
        return dm
    return lib.tag_array(dm, mo_coeff=vectors, mo_occ=np.where(values > rounding, values, 0.0))
