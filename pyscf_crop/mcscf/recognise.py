"""Which CASSCF jobs the solver can do, and what kind of CI solver a job has."""

from typing import Any

import numpy as np
from pyscf import fci, gto

from ..compat import private
from ..compat.overrides import defining_modules, users_method

# A wrapper that changes the energy, such as a solvent, defines one of these methods in another module.
RELIED_ON = (
    "casci",
    "ao2mo",
    "get_jk",
    "get_h1eff",
    "get_h2eff",
    "gen_g_hop",
    "rotate_orb_cc",
    "update_casdm",
)
PLAIN = {f"pyscf.mcscf.{name}" for name in ("casci", "mc1step", "mc1step_symm", "df")}


def obstacle(mc: Any, mo: Any) -> str | None:
    """Why PySCF's solver has to do this job from the orbitals `mo`, if it has to."""
    if method := users_method(mc, *RELIED_ON, "rotate_mo", "update_rotate_matrix"):
        return f"{method} is the user's own"
    for method in RELIED_ON:
        if others := set(defining_modules(mc, method)) - PLAIN:
            return f"{min(others)} changes {method}"
    if mc.max_cycle_macro < 1:
        return "max_cycle_macro allows no cycle"
    if np.iscomplexobj(mo):
        return "the orbitals are complex"
    if not isinstance(mc.mol, gto.Mole) or not mc.mol.natm or mc.mol.omega or len(mo) != mc.mol.nao:
        return "the integrals are not those of a molecule"
    if fitting := own_fitting(mc):
        is_plain = type(fitting).__module__ == "pyscf.df.df" and not users_method(fitting, "get_jk", "loop")
        return None if is_plain else "it has another kind of density fitting"
    mf = private.reference(mc)
    if users_method(mf, "get_jk") or set(defining_modules(mf, "get_jk")) != {"pyscf.scf.hf"}:
        return "the SCF object builds J and K in its own way"
    return None


def own_fitting(mc: Any) -> Any:
    """The ``with_df`` that defines the energy, or None. That of ``approx_hessian`` does not."""
    return mc.with_df if "pyscf.mcscf.df" in defining_modules(mc, "get_h2eff") else None


def is_full_ci(solver: Any) -> bool:
    """Whether it is PySCF's own exact solver, whose vectors and options are known."""
    if parts := getattr(solver, "fcisolvers", None):
        return all(map(is_full_ci, parts))
    is_exact = isinstance(solver, fci.direct_spin1.FCIBase) and not isinstance(solver, fci.SCI)
    known = ("pyscf.lib.misc", "pyscf.fci.direct_spin", "pyscf.mcscf.addons")
    return (
        is_exact
        and "kernel" not in vars(solver)
        and all(m.startswith(known) for m in defining_modules(solver, "kernel"))
    )
