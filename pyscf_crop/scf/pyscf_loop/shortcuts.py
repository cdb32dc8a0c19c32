"""Where the cheap start and the early stop cannot change the converged energy."""

import re
from typing import Any

import numpy as np
from pyscf import lib, scf

from ...compat import frames, private
from ...compat.overrides import defining_modules
from ...model.terms import Terms

HOOKS = ("pre_kernel", "post_kernel")
HARMLESS_HOOKS = re.compile(r"pyscf\.(lib\.misc|scf\.(hf|smearing))")  # they build nothing
PARTS = ("grids", "nlcgrids", "with_df", "with_solvent")
RESULTS = {"converged", "cycles", "e_tot", "mo_energy", "mo_coeff", "mo_occ"}


def has_shortcuts(mf: Any) -> bool:
    """Whether they are known to be safe for `mf`. If not, the log says why."""
    message = "CROP uses neither its cheap start nor its early stop: %s"
    try:
        frames.require_loop()
    except private.Missing as error:
        lib.logger.warn(mf, message, error)
        return False
    if reason := _obstacle(mf):
        lib.logger.info(mf, message, reason)
    return not reason


def _obstacle(mf: Any) -> str | None:
    if isinstance(mf, scf.dhf.DHF):
        return "Dirac-Hartree-Fock adds integrals from one loop to the next"
    if not (terms := Terms.of(mf)).steady:
        return f"the Fock build may change during the run ({', '.join(terms.unknown or terms.named)})"
    for hook in HOOKS:
        if hook in vars(mf) or not all(map(HARMLESS_HOOKS.fullmatch, defining_modules(mf, hook))):
            return f"{hook} may use the matrices of the first or the last build"
    return None


def settings_of(mf: Any) -> list[Any]:
    """Something that compares unequal once an attribute of `mf`, or of its grid or solvent, has been set."""
    owners = [mf, *(part for name in PARTS if (part := getattr(mf, name, None)) is not None)]
    return [
        {
            name: value if np.isscalar(value) else id(value)
            for name, value in vars(owner).items()
            if name not in RESULTS and not name.startswith("_")
        }
        for owner in owners
    ]
