"""Which state a run is to end in. docs/states.md gives the same four rules to users.

1. A start that the user gives is kept. The run ends on the solution that DIIS would reach, and goes to a
   minimum only where DIIS would not converge. A run that continues one of ours has that run's aim.
2. From PySCF's own guess, the run ends on the lowest minimum that it finds.
3. But not on an artefact: a solution that gains by making the total density of equivalent atoms unequal.
   Orbital order and mixed valence are real in open d and f shells, so those are exempt.
4. Related jobs agree. So a search goes on until it stops finding new states, and a scanner that began from
   PySCF's guess applies rules 2 and 3 at each geometry.
"""

from enum import Enum
from typing import Any

import numpy as np
from pyscf import gto

# Electrons, as `EquivalentAtoms.asymmetries` measures them. A solution with less than the first has that
# symmetry, but for a weak field or a small displacement. One that exceeds it by the second has lost it.
PERTURBED, UNEQUAL = 0.1, 0.04
INCIDENTAL = 0.1  # if the inequality brings a smaller share of the gain, the gain does not come from it
METALS = ((21, 29), (39, 47), (57, 79), (89, 111))  # ranges of atomic numbers


class Aim(Enum):
    DIIS = "the solution that DIIS would reach"
    NEAREST = "the minimum next to the start"
    LOWEST = "the lowest minimum that a short search finds"


def aim_of(is_given: bool, continued: Aim | None, follow_diis: bool, needs_minimum: bool) -> Aim:
    """For a start that `is_given` or is PySCF's, and that may have `continued` a run of ours.

    A job `needs_minimum` under ``stable=True`` and ``lowest=True``, and for a state from `flip_spin`.
    """
    if follow_diis:
        aim = Aim.DIIS
    elif continued:
        aim = continued
    else:
        aim = Aim.DIIS if is_given else Aim.LOWEST
    return Aim.NEAREST if aim is Aim.DIIS and needs_minimum else aim


def is_artefact(asymmetries: np.ndarray, of_diis: np.ndarray) -> bool:
    """Whether a solution keeps fewer of the operations that exchange atoms than that of DIIS does.

    They are compared in order of size, since a degenerate state may keep other mirror planes, but as many.
    """
    own, usual = np.sort(asymmetries), np.sort(of_diis)
    return bool(((usual < PERTURBED) & (own > 2 * usual + UNEQUAL)).any())


def may_have_open_d_or_f_shell(mol: Any) -> bool:
    """Whether it has a metal from groups 3 to 11, a lanthanide or an actinide."""
    symbols = [mol.atom_pure_symbol(atom) for atom in np.flatnonzero(mol.atom_charges())]
    return any(first <= gto.charge(symbol) <= last for symbol in symbols for first, last in METALS)
