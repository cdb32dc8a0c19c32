"""Delta-SCF jobs: an excited or ionised determinant, from the orbitals of a closed-shell ground state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import scf
from scipy.linalg import block_diag

HOLDING_SHIFT = 0.7  # Eh; more than any valence excitation, so that the level shift keeps the hole empty


@dataclass(frozen=True)
class Excitation:
    """`holes` and `electrons` are pairs of a spin (0 is alpha) and an orbital's index, counted from the
    lowest.

    The state is `held_by` "mom", which is ``scf.addons.mom_occ``, or by a level "shift".
    """

    holes: list[list[int]]
    electrons: list[list[int]]
    held_by: str = "mom"

    @property
    def charge(self) -> int:
        """What it adds to that of the ground state."""
        return len(self.holes) - len(self.electrons)

    def applied_to(self, mf: Any, ground: Any) -> Any:
        """`mf`, set up to start from this excitation of the restricted solution `ground`."""
        occupations = np.array([ground.mo_occ / 2] * 2)
        for places, number in ((self.holes, 0), (self.electrons, 1)):
            for spin, index in places:
                occupations[spin, index] = number
        orbitals = np.array([ground.mo_coeff] * 2)
        guess = np.array(scf.uhf.make_rdm1(orbitals, occupations))
        if isinstance(mf, scf.ghf.GHF):
            orbitals, occupations, guess = block_diag(*orbitals), occupations.ravel(), block_diag(*guess)
        elif isinstance(mf, scf.rohf.ROHF):
            orbitals = orbitals[0]
        mf.init_guess = guess
        if self.held_by == "shift":
            return mf.set(level_shift=HOLDING_SHIFT, conv_check=False)
        return scf.addons.mom_occ(mf, orbitals, occupations)


def overlap_with_guess(mf: Any) -> float:
    """The cosine of the largest angle between the occupied spaces of the solution and of its guess."""
    s, n = mf.get_ovlp(), len(mf.get_ovlp())
    pairs = zip(np.reshape(mf.init_guess, (-1, n, n)), np.reshape(mf.make_rdm1(), (-1, n, n)), strict=True)
    sines = [abs(np.linalg.eigvals((guess - dm) @ s)).max() for guess, dm in pairs]
    return float(np.sqrt(max(1 - max(sines) ** 2, 0)))
