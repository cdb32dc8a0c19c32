"""Where the cheap start and the early stop cannot change the converged energy, and how a build is made cheap.

The first build only serves to improve a guess that is wrong by far more than a coarse grid or loose
screening. So it is made with those, and stays out of the history.
"""

import re
from typing import Any

import numpy as np
from pyscf import lib, scf

from ..compat import private
from ..compat.overrides import defining_modules
from ..model.molecule.grid import periods
from ..model.terms import Terms

# Radial and angular points for H and He, Li to Ne, and so on; a fifth of the default grid. Its error is then
# as large as the model's in its first step. Level 0 errs five times as much, for want of radial points.
CHEAP_GRID = ((20, 50), (30, 110), (35, 110), (45, 194), (45, 194), (45, 194), (45, 194))
CHEAP_LEVEL = 1  # a grid of this level is cheap already
SCREENING = 1e-6  # of direct integrals, well below the model's error in its first step
HOOKS = ("pre_kernel", "post_kernel")
HARMLESS_HOOKS = re.compile(r"pyscf\.(lib\.misc|scf\.(hf|smearing))")  # they build nothing
PARTS = ("grids", "nlcgrids", "with_df", "with_solvent")
RESULTS = {"converged", "cycles", "e_tot", "mo_energy", "mo_coeff", "mo_occ"}


def obstacle(mf: Any) -> str | None:
    """Why no shortcut is known to be safe for `mf`, if so."""
    if isinstance(mf, scf.dhf.DHF):
        return "Dirac-Hartree-Fock adds integrals from one loop to the next"
    if not (terms := Terms.of(mf)).steady:
        return f"the Fock build may change during the run ({', '.join(terms.unknown or terms.named)})"
    for hook in HOOKS:
        if hook in vars(mf) or not all(map(HARMLESS_HOOKS.fullmatch, defining_modules(mf, hook))):
            return f"{hook} may use the matrices of the first or the last build"
    return None


def cheap_settings(mf: Any) -> dict[str, Any]:
    """The attributes that make a build of `mf` cheap; none if it is cheap already."""
    settings: dict[str, Any] = {}
    # With small_rho_cutoff, the real grid is pruned by the density of its first build.
    if isinstance(mf, scf.hf.KohnShamDFT) and not mf.small_rho_cutoff > 0:
        for name in ("grids", "nlcgrids") if mf.do_nlc() else ("grids",):
            grids = getattr(mf, name)
            if getattr(grids, "level", 0) > CHEAP_LEVEL and not grids.atom_grid:
                coarse = settings[name] = grids.copy().reset()
                coarse.level, coarse.verbose = 0, 0  # enough for non-local correlation
                if name == "grids":
                    coarse.atom_grid = {label: CHEAP_GRID[row] for label, row in periods(mf.mol).items()}
    if mf.direct_scf and mf.direct_scf_tol < SCREENING and not getattr(mf, "with_df", None):
        try:
            if not private.will_store_integrals(mf):
                settings |= {"direct_scf_tol": SCREENING, **private.no_screening_data(mf)}
        except private.Missing as error:
            lib.logger.warn(mf, "CROP's cheap start does not loosen the screening: %s", error)
    return settings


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
