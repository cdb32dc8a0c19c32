"""`flip_spin`: from a high-spin solution to a broken-symmetry one."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from pyscf import dft, scf

from ..compat import private
from ..scf.pyscf_loop.recognise import has_known_occupations
from ..scf.solution.analysis import unsupported
from ..states.spins import Atoms, SpinPattern
from .accelerate import accelerated_copy

LEAST_SPIN = 0.15  # an atom with a smaller population carries no unpaired electron of its own
# PySCF averages a gradient over the molecule's whole point group, whatever subgroup the orbitals have.
UNRESTRICTED = dict.fromkeys((scf.rohf.ROHF, scf.hf_symm.ROHF, scf.uhf_symm.UHF), scf.uhf.UHF)
UNRESTRICTED |= dict.fromkeys((dft.roks.ROKS, dft.rks_symm.ROKS, dft.uks_symm.UKS), dft.uks.UKS)
NO_POINT_GROUP = {"symmetry": False, "symmetry_subgroup": None, "groupname": "C1", "topgroup": "C1"}


def flip_spin(mf: Any, atoms: int | str | Iterable[int | str]) -> Any:
    """The calculation for the broken-symmetry state in which the spins of these `atoms` are turned over.

    The singly occupied orbitals of `mf` are localised, and those that lie on the `atoms` change from alpha to
    beta. The result is an accelerated, unrestricted copy of `mf` that starts from those orbitals and has not
    been run. Its molecule has the new ``spin``, which may be negative, and no point group. If a run
    does not keep the pattern of spins, it warns. The copy and `mf` are independent of each other.

    Parameters
    ----------
    mf : SCF object
        A molecule's converged high-spin UHF, UKS, ROHF or ROKS solution.
    atoms : int, str or a list of them
        Indices count from 0. A label, such as "Cu2", is the atom's in ``mol.atom``. An element's symbol
        stands for all its atoms.

    Returns
    -------
    SCF object
        Ready for ``kernel()`` or ``run()``.

    Raises
    ------
    TypeError
        If `mf` is no SCF object, or an atom is neither an index nor a label.
    ValueError
        If `mf` has not converged, there is no such atom, one has no spin to turn, or none is left unturned.
    NotImplementedError
        For a cell, GHF, occupations that are not PySCF's own whole ones, or a part that cannot be copied.

    Examples
    --------
    >>> from pyscf import gto
    >>> triplet = gto.M(atom="H 0 0 0; H 0 0 2.5", basis="6-31g", spin=2, verbose=0).UHF().run()
    >>> broken = flip_spin(triplet, 1).run()
    >>> broken.mol.spin, round(float(broken.spin_square()[0]), 2)
    (0, 0.98)
    """
    _require_high_spin(mf)
    mol, overlap, dm = mf.mol, np.asarray(mf.get_ovlp()), np.asarray(mf.make_rdm1())
    chosen, sign = _indices(mol, atoms), int(np.sign(np.vdot(overlap, dm[0] - dm[1]).real))
    lowdin = Atoms.of_molecule(mol, overlap)
    spins = sign * lowdin.spins(dm[:, None])[0]
    if weak := [atom for atom in chosen if spins[atom] < LEAST_SPIN]:
        raise ValueError(
            f"atom {weak[0]} has no spin to turn over: its population is {sign * spins[weak[0]]:.2f}"
        )

    # The majority spin's orbitals that overlap least with the minority's are the singly occupied ones.
    major, minor = _occupied_orbitals(mf, sign)
    corresponding = major @ np.linalg.svd(major.conj().T @ overlap @ minor)[0]
    paired, single = corresponding[:, : minor.shape[1]], corresponding[:, minor.shape[1] :]
    # Each atom counts by its spin, so that the ligands, which both sides share, decide nothing.
    signs = np.where(np.isin(np.arange(mol.natm), chosen), -1, 1)
    sides, localised = np.linalg.eigh(single.conj().T @ lowdin.operator(signs * spins.clip(0))[0] @ single)
    turned, kept = single @ localised[:, sides < 0], single @ localised[:, sides >= 0]
    if not (turned.size and kept.size):
        share = "every" if turned.size else "no"
        raise ValueError(f"{share} unpaired electron lies on atoms {chosen}, so no spin would oppose another")

    occupied = [np.hstack([paired, kept]), np.hstack([minor, turned])][::sign]
    broken = _unrestricted_copy(mf, (occupied[0].shape[1], occupied[1].shape[1]), signs)
    broken.mo_coeff, broken.mo_occ = map(
        np.array, zip(*(_completed(c, overlap) for c in occupied), strict=True)
    )
    pattern = SpinPattern(tuple(sign * signs * np.where(spins > LEAST_SPIN, spins, 0)))
    broken._crop_settings = replace(broken._crop_settings, spins=pattern)
    return broken


def _require_high_spin(mf: Any) -> None:
    if not isinstance(mf, scf.hf.SCF):
        raise TypeError(f"flip_spin needs a PySCF SCF object, not {type(mf).__name__}")
    if not mf.converged:
        raise ValueError("flip_spin needs a converged high-spin solution: run mf.kernel() first")
    if hasattr(mf, "cell") or not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        raise NotImplementedError("flip_spin covers a molecule in UHF, UKS, ROHF or ROKS; try solutions(mf)")
    if unsupported(mf) or not has_known_occupations(mf) or hasattr(mf, "undo_soscf"):
        raise NotImplementedError("flip_spin does not cover smearing, a get_occ of your own, or newton()")
    alpha, beta = getattr(mf, "nelec", (0, 0))  # a restricted closed shell has no such attribute
    if alpha == beta:
        raise ValueError("flip_spin needs a high-spin solution, and this molecule has spin = 0")


def _indices(mol: Any, atoms: Any) -> list[int]:
    found: set[int] = set()
    for atom in atoms if isinstance(atoms, Iterable) and not isinstance(atoms, str) else [atoms]:
        if isinstance(atom, str):
            names = [(mol.atom_symbol(i).lower(), mol.atom_pure_symbol(i).lower()) for i in range(mol.natm)]
            matches = [index for index, own in enumerate(names) if atom.lower() in own]
        elif isinstance(atom, Integral) and not isinstance(atom, bool):
            matches = [int(atom)] if 0 <= int(atom) < mol.natm else []
        else:
            raise TypeError(f"an atom must be an index or a label, not {atom!r}")
        if not matches:
            labels = ", ".join(f"{index} {mol.atom_symbol(index)}" for index in range(mol.natm))
            raise ValueError(f"there is no atom {atom!r}; the molecule has {labels}")
        found.update(matches)
    return sorted(found)


def _occupied_orbitals(mf: Any, sign: int) -> list[np.ndarray]:
    """Those of the majority spin, and of the minority. `sign` is 1 if the majority is alpha."""
    if np.ndim(mf.mo_occ) == 2:
        return [np.asarray(c)[:, n > 0] for c, n in zip(mf.mo_coeff, mf.mo_occ, strict=True)][::sign]
    return [np.asarray(mf.mo_coeff)[:, mf.mo_occ > least] for least in (0, 1)]


def _completed(occupied: np.ndarray, overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal orbitals whose first ones span the `occupied`, and their occupations."""
    values, vectors = np.linalg.eigh(overlap)
    x = vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
    orbitals = x @ np.linalg.svd(x.T @ overlap @ occupied)[0]
    return orbitals, (np.arange(x.shape[1]) < occupied.shape[1]).astype(float)


def _unrestricted_copy(mf: Any, nelec: tuple[int, int], signs: np.ndarray) -> Any:
    """For so many alpha and beta electrons. `signs` is -1 for each atom whose spin is turned."""
    copy = accelerated_copy(mf, UNRESTRICTED)
    mol = copy.mol.set(symm_orb=None, irrep_id=None, irrep_name=None, **NO_POINT_GROUP)
    vars(copy).pop("irrep_nelec", None)
    if sum(nelec) == mol.nelectron:
        mol.spin = nelec[0] - nelec[1]
    copy.nelec = nelec if private.has_own_nelec(mf) else None
    moments = signs * np.array(mol.magmom)
    mol.magmom = moments.tolist() if np.isclose(moments.sum(), mol.spin) else [0] * mol.natm
    return copy.set(converged=False, e_tot=0.0, mo_energy=None, scf_summary={})
