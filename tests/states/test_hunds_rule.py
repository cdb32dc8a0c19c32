"""States in which an atom breaks Hund's rule."""

import numpy as np
import pytest
from helpers import molecule, solve
from pyscf import scf

from pyscf_crop import accelerate


def oxygen_between_hydrogens(symmetry=False):
    """Separate atoms with both hydrogens' spins opposed, so that the oxygen's must cancel too."""
    mol = molecule("O 0 0 0; H 0 0 3.5; H 0 0 -4", "sto-3g", symmetry=symmetry)
    filled = [["O 1s", "O 2s", "O 2pz", "O 2px", "1 H"], ["O 1s", "O 2s", "O 2pz", "O 2py", "2 H"]]
    guess = np.array([np.diag(np.isin(range(mol.nao), mol.search_ao_label(own))) for own in filled], float)
    return solve(scf.UHF(mol), init_guess=guess)


def test_the_default_keeps_a_users_state_and_lowest_leaves_it():
    mf = oxygen_between_hydrogens()
    kept, lowest = (
        solve(accelerate(scf.UHF(mf.mol), lowest=wide), init_guess=mf.make_rdm1()) for wide in (False, True)
    )
    assert kept.e_tot == pytest.approx(mf.e_tot, abs=1e-6)
    assert lowest.e_tot < mf.e_tot - 0.03
