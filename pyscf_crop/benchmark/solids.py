"""How a periodic job becomes a PySCF object."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.pbc import dft, gto, scf


@dataclass(frozen=True)
class Lattice:
    """What a periodic case has beyond a molecule's.

    Attributes
    ----------
    vectors
        Rows, in the case's unit.
    kpts
        A Monkhorst-Pack mesh through Gamma, or None for PySCF's Gamma-point classes.
    fitting
        "multigrid" or "range-separated". Otherwise it is Gaussian with the case's `density_fit`, and
        plane waves without.
    hubbard
        U in eV, by shell, as in ``{"Ni 3d": 6.0}``.
    moments
        Electrons that the guess moves from beta to alpha in each function of a shell, as in
        ``{"0 Ni 3d": 0.1}``.
    """

    vectors: list[list[float]]
    kpts: list[int] | None = None
    pseudo: str | None = None
    ke_cutoff: float | None = None
    precision: float = 1e-8
    dimension: int = 3
    fitting: str | None = None
    hubbard: dict[str, float] | None = None
    moments: dict[str, float] | None = None

    def build(self, case: Any, options: dict[str, Any]) -> Any:
        names = ("pseudo", "ke_cutoff", "precision", "dimension")
        options = options | {name: getattr(self, name) for name in names}
        options["spin"] *= int(np.prod(self.kpts or 1))  # PySCF counts over all k-points
        if self.dimension == 1:
            options["low_dim_ft_type"] = "inf_vacuum"
        cell = gto.M(a=self.vectors, space_group_symmetry=case.symmetry, symmorphic=case.symmetry, **options)
        module = dft if case.xc else scf
        if self.kpts is None:
            mf = getattr(module, case.method)(cell)
        else:
            kpts = cell.make_kpts(
                self.kpts, space_group_symmetry=case.symmetry, time_reversal_symmetry=case.symmetry
            )
            u = {"U_idx": list(self.hubbard), "U_val": list(self.hubbard.values())} if self.hubbard else {}
            mf = getattr(module, f"K{case.method}{'pU' if u else ''}")(cell, kpts, **u)
        if case.xc:
            mf.xc = case.xc
        if self.fitting == "multigrid":
            mf = mf.multigrid_numint()
        elif self.fitting == "range-separated":
            mf = mf.rs_density_fit()
        elif case.density_fit:
            mf = mf.density_fit()
        if self.moments:
            guess = np.array(mf.set(init_guess_breaksym=False).get_init_guess())
            for label, moment in self.moments.items():
                shell = cell.search_ao_label(label)
                guess[0][..., shell, shell] += moment
                guess[1][..., shell, shell] -= moment
            mf.init_guess = guess
        return mf
