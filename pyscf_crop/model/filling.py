"""How the SCF loop turns a Fock matrix into a density, repeated without touching the calculation."""

from typing import Any

import numpy as np
from pyscf import lib, scf

from ..mixing.system import Point, System


def fills_by_energy(mf: Any) -> bool:
    """Whether PySCF's own rule picks the occupations. It minimises the (free) energy, within
    ``irrep_nelec``. A replaced ``get_occ`` (MOM, ``frac_occ``, the user's) promises no such thing."""
    if mf is None:
        return False
    rule = getattr(mf.get_occ, "__func__", None)
    return "get_occ" not in vars(mf) and getattr(rule, "__module__", "").startswith("pyscf.")


def fills_lowest_levels(mf: Any, system: System) -> bool:
    """Whether the occupations are plain aufbau: whole numbers, unconstrained, one Fock matrix a spin."""
    constrained = not fills_by_energy(mf) or is_smeared(mf) or getattr(mf, "irrep_nelec", None)
    return not (constrained or system.open_shell) and isinstance(mf, scf.hf.RHF | scf.uhf.UHF)


def gradient_tolerance(mf: Any) -> float:
    return 0.0 if mf is None else mf.conv_tol_grad or float(np.sqrt(mf.conv_tol))


def is_smeared(mf: Any) -> bool:
    return bool(getattr(mf, "sigma", None) and getattr(mf, "smearing_method", None))


def heat(mf: Any) -> float:
    """Temperature times the entropy of the occupations that `mf` assigned last."""
    return float(mf.sigma * (mf.entropy or 0)) if is_smeared(mf) else 0.0


class Filling:
    """Diagonalises and fills for a molecule, on a silent copy of `mf`.

    A replaced ``get_occ`` may keep state, so it is never called. The orbitals that overlap most with
    the `present` density then take over its occupations.
    """

    def __init__(self, mf: Any, system: System, present: np.ndarray) -> None:
        self._mf = mf.view(type(mf))
        self._mf.verbose, self._mf.scf_summary = 0, {}
        self._system = system
        self._basis = {"x": system.basis} if hasattr(mf, "check_linear_dependency") else {}
        self._present = None if fills_by_energy(mf) else present
        if self._present is not None:
            self._occupations = system.occupations(present)[:, 0]

    def __call__(self, point: Point, swap: int | None = None) -> tuple[np.ndarray, float]:
        """The density for `point`'s Fock matrix, and its heat.

        `swap` names a spin whose HOMO and LUMO trade occupations.
        """
        mf, system = self._mf, self._system
        s, fock = system.overlap[0], system.native(point.effective)
        if system.open_shell:
            fock = lib.tag_array(fock, focka=point.fock[0, 0], fockb=point.fock[1, 0])
        energies, orbitals = mf.eig(fock, s, **self._basis)
        if self._present is None:
            occupations = mf.get_occ(energies, orbitals)
            if swap is not None:
                _swap_frontier(np.atleast_2d(occupations)[swap], np.atleast_2d(energies)[swap])
            return system.blocks(mf.make_rdm1(orbitals, occupations)), heat(mf)
        orbitals = np.asarray(orbitals)
        projected = s @ orbitals
        shares = (projected * (self._present[:, 0] @ projected)).sum(axis=-2)
        occupations = np.take_along_axis(self._occupations, shares.argsort().argsort(), axis=-1)
        return system.blocks((orbitals * occupations[:, None]) @ orbitals.swapaxes(-1, -2)), 0.0


def _swap_frontier(occupations: np.ndarray, energies: np.ndarray) -> None:
    full, empty = np.flatnonzero(occupations), np.flatnonzero(occupations == 0)
    if full.size and empty.size:
        pair = [full[energies[full].argmax()], empty[energies[empty].argmin()]]
        occupations[pair] = occupations[pair[::-1]]
