"""A cheap Fock matrix for the initial guess.

The first build only serves to improve a guess that is wrong by far more than a coarse grid or loose
screening. So it is made with those, and stays out of the history.
"""

from typing import Any

from pyscf import scf

from ..model.functional import is_users

GRID_LEVEL = 0  # PySCF's coarsest, with a fifteenth of the default's points; level 1 saves no further build
SCREENING = 1e-6  # of direct integrals, well below the model's error in its first step


def cheap_settings(mf: Any) -> dict[str, Any]:
    """The attributes that make a build of `mf` cheap; none if it is cheap already, or is the user's own."""
    settings: dict[str, Any] = {}
    if {"get_veff", "get_jk"} & set(vars(mf)) or isinstance(mf, scf.dhf.DHF):
        return settings
    if isinstance(mf, scf.hf.KohnShamDFT) and not is_users(mf._numint):
        for name in ("grids", "nlcgrids") if mf.do_nlc() else ("grids",):
            grids = getattr(mf, name)
            if getattr(grids, "level", 0) > GRID_LEVEL + 1 and not grids.atom_grid:
                coarse = settings[name] = grids.copy().reset()
                coarse.level, coarse.verbose = GRID_LEVEL, 0
    stored = mf._eri is not None or getattr(mf, "with_df", None) or mf.mol.incore_anyway
    if mf.direct_scf and not (stored or mf._is_mem_enough()) and mf.direct_scf_tol < SCREENING:
        settings |= {"direct_scf_tol": SCREENING, "_opt": {None: None}}
    return settings
