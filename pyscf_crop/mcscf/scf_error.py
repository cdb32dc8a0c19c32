"""A first correction of the model, which costs no real build.

The orbitals and energies of a Hartree-Fock reference give its real Fock matrix, F = S C e C^T S. Less the
same matrix in fitted integrals, that is the fit's error for a density close to that of the CASSCF.
"""

from typing import Any

import numpy as np
from pyscf import lib, scf

from ..compat import private
from .fitted import FittedIntegrals
from .recognise import own_fitting

# Eh. A larger difference is no error of the fit: the reference has a functional, a solvent or a level shift,
# or its orbitals have been changed.
FITTING_ERROR = 0.005


def scf_error(mc: Any, integrals: FittedIntegrals, hcore: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """To be added to the core Hamiltonian. It is zero if the reference does not show the error."""
    mf = private.reference(mc)
    is_restricted = np.ndim(mf.mo_occ) == np.ndim(mf.mo_energy) == 1 and np.ndim(mf.mo_coeff) == 2
    if own_fitting(mc) or not is_restricted or len(mf.mo_coeff) != len(hcore):
        return np.zeros_like(hcore)
    mo = np.asarray(mf.mo_coeff).real
    closed, single = mo[:, mf.mo_occ == 2], mo[:, mf.mo_occ == 1]
    fitted = integrals.potentials(closed, single, np.eye(single.shape[1]))
    fock = hcore + fitted.core + fitted.active
    if single.size:
        coulomb = fitted.pairs[lib.square_mat_in_trilu_indices(single.shape[1]).diagonal()].sum(axis=0)
        half_exchange, beta = coulomb - fitted.active, closed @ closed.T
        dms = (beta + single @ single.T, beta)
        fock = scf.rohf.get_roothaan_fock((fock - half_exchange, fock + half_exchange), dms, overlap)
    error = np.diag(mf.mo_energy) - mo.T @ fock @ mo
    if not abs(error[:, mf.mo_occ > 0]).max() < FITTING_ERROR:
        return np.zeros_like(hcore)
    return overlap @ mo @ error @ mo.T @ overlap
