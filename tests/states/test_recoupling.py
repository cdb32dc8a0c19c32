"""States in which an atom breaks Hund's rule."""

import numpy as np
import pytest
from helpers import molecule, on_surface, solve
from pyscf import scf

from pyscf_crop import accelerate
from pyscf_crop.states.recoupling import recoupled
from pyscf_crop.states.search import Search
from pyscf_crop.states.spins import Atoms


def oxygen_between_hydrogens(symmetry=False):
    """Separate atoms with both hydrogens' spins opposed, so that the oxygen's must cancel too."""
    mol = molecule("O 0 0 0; H 0 0 3.5; H 0 0 -4", "sto-3g", symmetry=symmetry)
    filled = [["O 1s", "O 2s", "O 2pz", "O 2px", "1 H"], ["O 1s", "O 2s", "O 2pz", "O 2py", "2 H"]]
    guess = np.array([np.diag(np.isin(range(mol.nao), mol.search_ao_label(own))) for own in filled], float)
    return solve(scf.UHF(mol), init_guess=guess)


def search_from(mf):
    surface, fill = on_surface(mf)
    atoms = Atoms(mf.mol, surface.system)
    return Search(surface, fill, surface.centre, fill.problem, atoms=atoms), atoms


@pytest.mark.parametrize("symmetry", [False, "C2v"])
def test_an_exchange_of_spins_makes_the_atom_a_triplet(symmetry):
    mf = oxygen_between_hydrogens(symmetry)
    search, atoms = search_from(mf)
    assert abs(atoms.spins(search.first.point.dm)[0]) == pytest.approx([0, 1, 1], abs=0.01)
    search.recouple()
    assert abs(atoms.spins(search.lowest.point.dm)[0]) == pytest.approx([2, 1, 1], abs=0.01)
    separate = sum(
        solve(scf.UHF(molecule(atom, "sto-3g", spin=n))).e_tot
        for atom, n in zip("OHH", (2, 1, 1), strict=True)
    )
    assert mf.e_tot + search.lowest.energy == pytest.approx(separate, abs=5e-3)
    assert mf.e_tot > separate + 0.03


def test_the_exchange_keeps_the_electrons_of_each_irrep_that_the_user_has_fixed():
    mf = oxygen_between_hydrogens("C2v")
    mf.irrep_nelec = mf.get_irrep_nelec()
    search, _ = search_from(mf)
    search.recouple()
    assert search.lower_than_first() == []


@pytest.mark.parametrize("method", [scf.UHF, scf.ROHF, scf.GHF])
def test_an_atom_that_obeys_the_rule_costs_no_evaluation(method):
    search, atoms = search_from(solve(method(molecule("N", spin=3))))
    before = search.surface.model.evaluations
    assert recoupled(search.surface, search.first.point, atoms) is None
    assert search.surface.model.evaluations == before


def test_the_default_keeps_a_users_state_and_lowest_leaves_it():
    mf = oxygen_between_hydrogens()
    kept, lowest = (
        solve(accelerate(scf.UHF(mf.mol), lowest=wide), init_guess=mf.make_rdm1()) for wide in (False, True)
    )
    assert kept.e_tot == pytest.approx(mf.e_tot, abs=1e-6)
    assert lowest.e_tot < mf.e_tot - 0.03
