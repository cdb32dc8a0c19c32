"""What one SCF run is solving."""

from dataclasses import dataclass

import numpy as np

from .system import System


@dataclass(frozen=True)
class Problem:
    """How the levels are filled, and what a solution is. The defaults are cautious, for a calculation that
    is not recognised. If a cycle shows it to be another problem, the run goes on with a new `Problem`.

    Attributes
    ----------
    minimises : bool
        The solution is a minimum of E, of E - TS under smearing, or of E - TS - mu N. Not so for MOM, a
        state held by a level shift, or a user's rule.
    holds_state : bool
        The user has asked for a state that need be no minimum: by MOM, a rule of their own, or a level shift
        on their guess.
    follows_diis : bool
        The solution is the one that DIIS would reach, and need be no minimum.
    seeks_lowest : bool
        The run is to look for lower states than the minimum next to its start.
    keeps_spins_equal : bool
        An unrestricted closed shell is to stay one.
    known_occupations : bool
        PySCF's own ``get_occ`` fills the levels, so it may be called on the side.
    free_occupations : bool
        No ``irrep_nelec`` constrains them.
    fractional : bool
        The occupations vary smoothly with the levels, as under smearing.
    as_diis : str
        Why nothing but Pulay's mixing applies, if so.
    undecided : bool
        Whether that is so will show in the next cycle.
    own_guess : bool
        The run starts from a given density, whose orientation is to be kept.
    cylindrical : bool
        The loop gives the x and y components of each degenerate level one radial form.
    periodic, has_spin : bool
        The system is a cell; it has unpaired electrons.
    wide_gap : float
        The HOMO-LUMO gap from which the state of a closed shell gives no cause for doubt.
    has_energy : bool
        The Fock matrix is known to be the derivative of the loop's energy.
    has_kinks : bool
        The energy need not be smooth, as with a meta-GGA where one orbital makes the density.
    mu : tuple or None
        The fixed chemical potential, for both spins or for each.
    tolerance : float
        The loop's bound on the orbital gradient, or the root of ``conv_tol`` if that is less.
    resolution : float
        The residual that is not worth a further step in the model. If the Fock matrix is not the derivative
        of the energy, the energy errs to first order in the residual, so this is at most ``conv_tol``.
    noise : float
        What rounding and screening may add to a difference of energies.
    """

    minimises: bool = False
    holds_state: bool = False
    follows_diis: bool = False
    seeks_lowest: bool = False
    keeps_spins_equal: bool = False
    known_occupations: bool = False
    free_occupations: bool = False
    fractional: bool = False
    as_diis: str = ""
    undecided: bool = False
    own_guess: bool = True
    cylindrical: bool = False
    periodic: bool = False
    has_spin: bool = False
    wide_gap: float = np.inf
    has_energy: bool = False
    has_kinks: bool = False
    mu: tuple[float, ...] | None = None
    tolerance: float = 0.0
    resolution: float = 0.0
    noise: float = 0.0

    def energy_offset(self, system: System, dm: np.ndarray, entropy_term: float) -> float:
        """E less the function that is minimised: T S + mu N."""
        if self.mu is None:
            return entropy_term
        return entropy_term + system.trace(np.reshape(self.mu, (-1, 1, 1, 1)) * system.overlap + 0 * dm, dm)
