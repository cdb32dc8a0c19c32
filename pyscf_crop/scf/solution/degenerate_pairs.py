"""The x and y components of a linear molecule's restricted orbitals, as CASCI and CASSCF need them.

PySCF gives the two components of each irrep one radial form, and pairs them by their equal energies. A state
that fills a shell unevenly is converged here without that constraint.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import lib

ONE_DIMENSIONAL = (0, 1, 4, 5)  # PySCF's numbers of these irreps; each other has its partner at number ^ 1


def share_radial_forms(mf: Any, fock: np.ndarray) -> None:
    """Give each empty component its partner's orbitals, as PySCF's ``eig`` does, if every pair has one.

    That is for ROHF, whose empty orbitals are a convention. `fock` has the matrices of its two spins.
    """
    orbsym, salcs = mf.get_orbsym(mf.mo_coeff), dict(zip(mf.mol.irrep_id, mf.mol.symm_orb, strict=True))
    orbitals, levels = np.array(mf.mo_coeff), np.array(mf.mo_energy)
    for own, partner in _components(orbsym):
        if mf.mo_occ[own].any() and mf.mo_occ[partner].any():
            return
        if mf.mo_occ[own].any() or (not mf.mo_occ[partner].any() and own[0] < partner[0]):
            continue
        radial = np.linalg.lstsq(salcs[orbsym[partner[0]]], orbitals[:, partner], rcond=None)[0]
        orbitals[:, own], levels[own] = salcs[orbsym[own[0]]] @ radial, levels[partner]
    alpha, beta = (orbitals * (fock @ orbitals)).sum(axis=-2)
    mf.mo_energy = lib.tag_array(levels, mo_ea=alpha, mo_eb=beta)
    mf.mo_coeff = lib.tag_array(orbitals, orbsym=orbsym)


def pair_components(mf: Any) -> None:
    """Pair the n-th x orbital of each irrep with its n-th y orbital, whatever their energies."""
    if np.ndim(mf.mo_occ) != 1:
        return
    orbsym = mf.get_orbsym(mf.mo_coeff)
    partners = np.arange(len(orbsym))
    for own, partner in _components(orbsym):
        partners[own] = partner
    mf.mo_coeff = lib.tag_array(mf.mo_coeff, orbsym=orbsym, degen_mapping=partners)


def _components(orbsym: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The indices of the orbitals of each component, and those of its partner's."""
    for irrep in sorted(set(orbsym.tolist()) - set(ONE_DIMENSIONAL)):
        own, partner = np.flatnonzero(orbsym == irrep), np.flatnonzero(orbsym == irrep ^ 1)
        if len(own) == len(partner):
            yield own, partner
