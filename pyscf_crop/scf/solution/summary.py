"""The line that ends a run in the log: the real builds, and whatever bears on the result."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyscf import scf

# <S^2> is far from S(S+1) if it is off by this share of that, or of 1 for a singlet or a doublet. It is the
# usual rule for when a spin-unrestricted result is not to be trusted as a pure spin state.
CONTAMINATED = 0.1
NOT_CONVERGED = "SCF is not converging: %s"
UNDONE = (
    "PySCF's last, unmixed cycle has undone the convergence, as it can with a tiny gap or a level shift. "
    "Set conv_check = False."
)
STALLED = "pyscf-crop has not converged with its own steps, and tries PySCF's DIIS from the first guess."
BY_DIIS = "Its own steps stalled, and this is the solution of PySCF's DIIS."
LOWER_UNCONVERGED = (
    "This is not the lowest state: the run had reached one that lies %.4f Eh lower, but had not converged "
    "it. Raise max_cycle."
)
SPINS_LOST = (
    "This is not the broken-symmetry state that was asked for: atoms %s have not kept their spins. With this "
    "method and geometry, that state is probably no minimum, since its electrons pair up or move."
)
ARTEFACT = (
    "A solution %.1e Eh lower makes equivalent atoms unequal, which is an artefact; stable=True goes there."
)
DIIS_FAILS = "DIIS would not converge here, so it went to a minimum."
OTHER_STATE = "It left its first state for a lower one."


@dataclass
class Summary:
    """What one call of ``kernel()`` has cost and met with, in all its runs and searches."""

    real_builds: int = 0
    cheap_builds: int = 0
    remarks: list[str] = field(default_factory=list)

    def line(self, mf: Any, converged: bool, dm: Any) -> str:
        """For the density `dm` on which `mf` has ended."""
        text = "pyscf-crop: converged" if converged else "pyscf-crop: not converged"
        if self.real_builds:
            text += f" in {self.real_builds} real Fock build{'s' * (self.real_builds > 1)}"
        if self.cheap_builds:
            text += ", after a cheap one for the initial guess"
        remarks = [*self.remarks, _spin_remark(mf, np.asarray(dm)) if converged else ""]
        return " ".join([f"{text}.", *filter(None, dict.fromkeys(remarks))])


def _spin_remark(mf: Any, dm: np.ndarray) -> str:
    """For an unrestricted determinant, <S^2> = Sz^2 + (Na + Nb) / 2 - tr(Da S Db S)."""
    if not isinstance(mf, scf.uhf.UHF) or dm.ndim != 3:
        return ""
    alpha, beta = dm @ np.asarray(mf.get_ovlp())
    if max(abs(np.trace(spin @ spin - spin)) for spin in (alpha, beta)) > 1e-3:  # it is no determinant
        return ""
    spin = abs(np.trace(alpha - beta)) / 2
    found, pure = spin**2 + np.trace(alpha + beta).real / 2 - np.trace(alpha @ beta).real, spin * (spin + 1)
    if found - pure <= CONTAMINATED * max(pure, 1):
        return ""
    return f"<S^2> is {found:.2f}, far from the {pure:.2f} of a pure spin state."
