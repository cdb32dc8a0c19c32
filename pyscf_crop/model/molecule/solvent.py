"""The response of a polarisable continuum (PySCF's PCM and SMD), in the fitting basis.

A change c of the fitted density has the potential A c on the cavity's surface. That draws the charges
K^-1 R A c, whose own potential is that of a fitted density M c, with M = A^T K^-1 R A.
"""

from typing import Any

import numpy as np
from pyscf import gto

from ...compat import private
from ..terms import is_users


def is_continuum(solvent: Any) -> bool:
    """Whether `reaction_field` applies to this ``with_solvent``, which may be None."""
    return private.surface_equations(solvent) is not None and not is_users(solvent)


def reaction_field(solvent: Any, aux: Any, fit: np.ndarray) -> np.ndarray:
    """M, for the functions of `aux` that `fit` makes orthonormal."""
    k, r = private.surface_equations(solvent)
    surface = gto.fakemol_for_charges(solvent.surface["grid_coords"], solvent.surface["charge_exp"] ** 2)
    surface.cart = aux.cart
    potentials = gto.intor_cross("int2c2e", surface, aux) @ fit
    field = potentials.T @ np.linalg.solve(k, r @ potentials)
    return ((field + field.T) / 2).astype(np.float32)
