"""The rotations of the electrons that cost no energy: the one test for spectra, stability and the SCF.

An atom can be turned about any axis, a linear molecule about its own, and spinors can have their spins
turned. Such a rotation is free only if the whole Hamiltonian is unchanged by it. A field, a point charge or a
frozen solvent has a direction, and a term that is not recognised may have one.
"""

from typing import Any

import numpy as np
from pyscf import scf

from ...compat import private
from ...mixing.system import adjoint
from ..spin import PAULI
from ..terms import is_isotropic

OFF_AXIS = 1e-4  # bohr; coordinates are often rounded to this, so only more makes a molecule bent
ROUNDING = 1e-9  # of the core Hamiltonian's largest element
STILL = 1e-2  # a density that changes by less in a rotation of one radian has no direction
DEPENDENT = 1e-6  # eigenvalue of the overlap under which a direction would amplify the rounding


def orthonormal_free_rotations(mf: Any, h1e: np.ndarray | None, x: np.ndarray) -> list[np.ndarray]:
    """`free_rotations` in the orthonormal basis `x`."""
    return [adjoint(x) @ generator @ x for generator in free_rotations(mf, h1e)]


def free_rotations(mf: Any, h1e: np.ndarray | None = None) -> list[np.ndarray]:
    """The anti-Hermitian generator of each free rotation, as a matrix in the atomic orbitals.

    `h1e` is the core Hamiltonian of `mf`, if that is at hand.
    """
    mol, n = mf.mol, mf.mol.nao
    if hasattr(mol, "lattice_vectors") or not mol.natm or not is_isotropic(mf):
        return []
    _, extents, axes = np.linalg.svd(mol.atom_coords() - mol.atom_coord(0))
    off_axis, has_spinors = extents[1:].max(initial=0), isinstance(mf, scf.ghf.GHF)
    is_straight = off_axis < OFF_AXIS
    if not (is_straight or has_spinors):
        return []
    h1e, overlap = np.asarray(mf.get_hcore() if h1e is None else h1e), np.asarray(mf.get_ovlp())
    if h1e.shape != (n * (1 + has_spinors),) * 2:
        return []

    axes = np.eye(3) if extents[0] < OFF_AXIS else axes[:1]
    generators = np.zeros((0, n, n))
    if is_straight:
        with mol.with_common_origin(mol.atom_coord(0)):
            generators = np.tensordot(axes, mol.intor("int1e_cg_irxp"), 1)
    if has_spinors:
        spins = np.kron(0.5j * PAULI[[2, 3, 1]], overlap[:n, :n])
        if isinstance(mf, scf.hf.KohnShamDFT) and getattr(private.numint(mf), "collinear", "") == "col":
            spins[:2] = 0  # such a functional lets the spin turn about z alone
        space = np.kron(np.eye(2), generators)
        coupled = [space + sign * np.tensordot(axes, spins, 1) for sign in (1, -1) if is_straight]
        generators = np.concatenate([space, spins, *coupled])

    values, vectors = np.linalg.eigh(overlap)
    x = vectors[:, values > DEPENDENT] / np.sqrt(values[values > DEPENDENT])
    core = adjoint(x) @ h1e @ x
    allowed = max(ROUNDING, off_axis * is_straight) * abs(core).max()
    turns = adjoint(x) @ generators @ x
    return [g for g, a in zip(generators, turns, strict=True) if abs(a @ core - core @ a).max() < allowed]
