"""What one SCF run is solving."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .system import System

Objective = Literal["E", "E - TS", "E - TS - mu N"]


@dataclass
class Problem:
    """How the levels are filled, and which function the solution minimises. The defaults are the cautious
    ones, for a calculation that is not recognised.

    Attributes
    ----------
    objective : str or None
        None if the solution need be no minimum: MOM, a state held by a level shift, a user's rule.
    known_occupations : bool
        PySCF's own ``get_occ`` fills the levels, so it may be called on the side.
    aufbau : bool
        The lowest levels of one Fock matrix a spin take whole electrons, with no further constraint.
    fractional : bool
        The occupations vary smoothly with the levels, as under smearing.
    plain_fock : bool
        The Fock matrix depends on the density alone, and is diagonalised as the mixer returns it.
    own_guess : bool
        The run starts from a density of the user's, whose state and orientation are to be kept.
    cylindrical : bool
        The loop gives the x and y components of each degenerate level one radial form.
    mu : ndarray or None
        The fixed chemical potential, for both spins or for each.
    level_shift : ndarray
        The loop's level shift, for both spins or for each.
    tolerance : float
        The loop's bound on the orbital gradient.
    """

    objective: Objective | None = None
    known_occupations: bool = False
    aufbau: bool = False
    fractional: bool = False
    plain_fock: bool = True
    own_guess: bool = True
    cylindrical: bool = False
    mu: np.ndarray | None = None
    level_shift: np.ndarray | float = 0.0
    tolerance: float = 0.0

    def energy_offset(self, system: System, dm: np.ndarray, entropy_term: float) -> float:
        """E less the objective: T S + mu N."""
        if self.mu is None:
            return entropy_term
        return entropy_term + system.trace(self.mu.reshape(-1, 1, 1, 1) * system.overlap + 0 * dm, dm)

    def shift(self, system: System, dm: np.ndarray) -> np.ndarray | float:
        """What the loop adds to the mixer's result when the density is `dm`: shift * (S - c S D S).

        PySCF halves a density (c = 1/2) unless it is that of one spin or of a closed shell at k-points.
        """
        if not np.any(self.level_shift):
            return 0.0
        dm = dm.sum(axis=0, keepdims=True) if system.open_shell else dm
        share = 1 if (len(dm) == 2 or system.has_k_points) and not system.open_shell else 0.5
        matrix = system.overlap - share * system.overlap @ dm @ system.overlap
        return np.reshape(self.level_shift, (-1, 1, 1, 1)) * matrix
