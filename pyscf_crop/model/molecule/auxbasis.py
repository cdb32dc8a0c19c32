"""The fitting bases of the response model, which are all PySCF's.

    lean       def2-universal-jfit, up to the angular momentum that products of occupied orbitals have
    universal  def2-universal-jfit
    matched    the calculation's own if it has one, else what ``density_fit()`` would choose

The first two end at radon. A heavier element gets PySCF's even-tempered basis.
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements

LEAN, FULL, MATCHED, OWN = "a reduced universal", "the universal", "PySCF's default", "the calculation's own"
UNIVERSAL, LAST_ELEMENT = "def2-universal-jfit", 86
# Fitting functions for each orbital function. With as many, a universal basis fits the Coulomb response to
# about 1e-3. It has 3 in a double-zeta basis, and under 2 in a triple-zeta or diffuse one.
AMPLE = 2.5
CORE_ERROR = 0.1  # of a self-repulsion. A basis that was made for the core misses a few hundredths at most.


def fitting_bases(mf: Any, needs_matched: bool, at_hand: Any = None) -> dict[str, Any]:
    """By name, the auxiliary molecules that are worth their cost for `mf`, the most accurate first.

    A functional `needs_matched`, since its cheap first build leaves an error in the cores. So does an open
    shell: a Coulomb basis misses its exchange by about 1 mEh, which is more than turning the shell may cost.
    `at_hand` is a matched one whose integrals have been computed already.
    """
    from pyscf import df

    mol = _quiet(mf.mol)
    bases = {LEAN: universal(mol, lean=True)}
    own = getattr(mf, "with_df", None)
    own = own if type(own) is df.DF else None
    wanted = np.inf if own or needs_matched or at_hand is not None else AMPLE * mol.nao
    if bases[LEAN].nao < wanted:
        bases[FULL] = universal(mol)
    if own:
        bases[OWN] = own.auxmol or df.addons.make_auxmol(mol, own.auxbasis)
    elif FULL in bases and bases[FULL].nao < wanted:
        aux = matched(mol) if at_hand is None else at_hand
        if aux is not None and aux.nao > bases[FULL].nao:
            bases[MATCHED] = aux
    return dict(reversed(bases.items()))


def matched(mol: Any) -> Any:
    """The basis that ``density_fit()`` would choose for `mol`, or None if PySCF can make none."""
    from pyscf import df

    return _made(mol, df.make_auxbasis)


def automatic(mol: Any) -> Any:
    """PySCF's AutoAux basis (Stoychev, Auer and Neese 2017), which is richer than the matched one, or
    None."""
    from pyscf import df

    return _made(mol, df.autoaux)


def _made(mol: Any, choose: Callable[[Any], Any]) -> Any:
    from pyscf import df

    mol = _quiet(mol)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of elements that a named basis lacks
        try:
            return df.addons.make_auxmol(mol, choose(mol))
        except (KeyError, IndexError, RuntimeError, ValueError):  # as for a centre that is no element
            return None


def fits_cores(mol: Any, aux: Any) -> bool:
    """Whether `aux` can fit the square of each element's first basis function, which is its innermost.

    A fitting basis that was made for an effective core potential cannot, in an all-electron calculation.
    """
    both = gto.conc_mol(mol, aux)
    for atom in {mol.atom_symbol(atom): atom for atom in range(mol.natm)}.values():
        (shell, end, _, _), (first, last, _, _) = mol.aoslice_by_atom()[atom], aux.aoslice_by_atom()[atom]
        if end == shell or not mol.atom_charge(atom):
            continue
        if last == first:
            return False
        own = (shell, shell + 1)
        exact = mol.intor("int2e", shls_slice=own * 4).flat[0]
        three = both.intor("int3c2e", shls_slice=(*own, *own, mol.nbas + first, mol.nbas + last))[0, 0]
        metric = aux.intor("int2c2e", shls_slice=(first, last) * 2)
        if exact - three @ np.linalg.lstsq(metric, three, rcond=None)[0] > CORE_ERROR * exact:
            return False
    return True


def universal(mol: Any, lean: bool = False) -> Any:
    """The universal basis of `mol`. A ghost atom is fitted as its element, a bare centre as hydrogen."""
    from pyscf import df

    charges = {
        mol.atom_symbol(atom): gto.charge(mol.atom_pure_symbol(atom).split("-")[-1]) or 1
        for atom in range(mol.natm)
    }
    mol = _quiet(mol)
    automatic = df.addons.aug_etb(mol) if max(charges.values()) > LAST_ELEMENT else {}
    basis = {}
    for label, z in charges.items():
        shells = _universal_shells(z) if z <= LAST_ELEMENT else automatic[label]
        basis[label] = [shell for shell in shells if not lean or shell[0] <= _highest_product(z)]
    return df.addons.make_auxmol(mol, basis)


@cache  # a trajectory asks at every geometry
def _universal_shells(z: int) -> list[Any]:
    return gto.basis.load(UNIVERSAL, elements.ELEMENTS[z])


def _highest_product(z: int) -> int:
    """The angular momentum of a product of two occupied orbitals; in a bond, at least p for H and d else."""
    if z <= 2:
        return 1
    occupied = max(momentum for momentum, count in enumerate(elements.CONFIGURATION[z]) if count)
    return 2 * max(occupied, 1)


def _quiet(mol: Any) -> Any:
    quiet = mol.copy(deep=False)
    quiet.verbose = 0
    return quiet
