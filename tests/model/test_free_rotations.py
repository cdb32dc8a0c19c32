"""Only a rotation that leaves the whole Hamiltonian unchanged is free."""

import pytest
from helpers import ks, molecule
from pyscf import qmmm, scf

from pyscf_crop.model.molecule.free_rotations import free_rotations


def hydroxyl():
    return scf.UHF(molecule("O 0 0 0; H 0 0 .97", spin=1))


def atom_in_field(strength):
    mf = scf.UHF(molecule("Br", "3-21g", spin=1))
    h1e = mf.get_hcore() + strength * mf.mol.intor("int1e_r")[2]
    return mf.set(get_hcore=lambda *_: h1e)


def with_own_build():
    mf = hydroxyl()
    return mf.set(get_veff=mf.get_veff)


CASES = {
    "atom": (lambda: ks(molecule("F 1 2 3", spin=1)), 3),
    "atom in a weak field": (lambda: atom_in_field(1e-4), 1),
    "atom beside a ghost": (lambda: scf.UHF(molecule("F 0 0 0; ghost-H 1 1 0", spin=1)), 1),
    "linear": (hydroxyl, 1),
    "linear, with rounded coordinates": (
        lambda: scf.RHF(molecule("C 0 0 0; O .7 .7 .7; O -.7 -.7 -.70001")),
        1,
    ),
    "bent": (lambda: scf.RHF(molecule()), 0),
    "charge on the axis": (lambda: qmmm.mm_charge(hydroxyl(), [[0, 0, 3]], [0.4]), 1),
    "charge off the axis": (lambda: qmmm.mm_charge(hydroxyl(), [[3, 0, 0]], [0.4]), 0),
    "solvent": (lambda: hydroxyl().ddCOSMO(), 1),
    "frozen solvent": (lambda: hydroxyl().ddCOSMO(dm=hydroxyl().get_init_guess()), 0),
    "unknown term": (with_own_build, 0),
    "spins": (lambda: scf.GHF(molecule()), 3),
    "spins that are coupled to the orbits": (lambda: scf.GHF(molecule()).x2c1e(), 0),
}


@pytest.mark.parametrize("name", CASES)
def test_the_number_of_free_rotations(name):
    make, count = CASES[name]
    assert len(free_rotations(make())) == count
