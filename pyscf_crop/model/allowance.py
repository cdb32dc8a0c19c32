"""What the model may spend in a run, in proportion to what a real Fock build of that job costs.

Costs are estimated from sizes, never read from the clock, so that a run repeats. They are nominal seconds on
one core, and good to a factor of two or three. Only their ratios decide anything.
"""

from typing import Any

import numpy as np
from pyscf import scf

from ..compat import private
from ..mixing.system import System
from .interface import Method
from .terms import has_frozen_solvent

OVERHEAD = 1e-3  # of Python, in a cycle of PySCF's loop or a step of the model
STORED, COMPUTED = 3e-9, 5e-8  # for each four-index integral
SCREENED = 1e4  # integrals that are left for each pair of basis functions, in a large molecule
FITTED, ON_GRID = 3e-9, 5e-8  # for each three-index integral; for each basis function at each grid point
PER_BYTE, PER_ELEMENT, PER_POINT = 1e-9, 5e-7, 5e-7  # a step reads the model, works on matrices, calls libxc
SURFACE_POINTS = 300  # of a solvent's cavity, for each atom; each has integrals with all pairs
STEPS_IN_A_CELL = 20  # for the cost of a build, whose lattice sums no simple formula gives

QUICK_BUILD = OVERHEAD  # a build that costs less is cheaper than any step of the model
UNNOTICED = 1.0  # what any run may spend; with a quarter of it, small open shells end in higher states
FIRST_BUILDS = 6  # that the model saves in an easy run, and so may spend at once
BUILDS_A_CYCLE = 2  # that each further cycle saves
FEWEST_STEPS = 20  # of one minimisation; with fewer, it would cost real builds
THOROUGH = 10  # times as much, for a user who has asked for a stable solution


def step_cost(system: System, model_bytes: int = 0, grid_points: int = 0) -> float:
    """Of one step in a model of this size."""
    spins = 2 if system.open_shell or len(system.shape) > 2 + system.has_k_points else 1
    elements = system.overlap.size * (3 if np.iscomplexobj(system.x) else 1)
    return OVERHEAD + spins * (PER_BYTE * model_bytes + PER_ELEMENT * elements + PER_POINT * grid_points)


def build_cost(mf: Any, system: System) -> float:
    """Of one Fock build of a molecule, without the loop's `OVERHEAD`."""
    n, spins = system.shape[-1], 2 if system.open_shell or len(system.shape) == 3 else 1
    if getattr(mf, "with_df", None) is not None:
        exchange = Method.of(mf).has_exchange * mf.mol.nelectron / 30
        cost = FITTED * n**3 * (1 + exchange)
    elif private.has_stored_integrals(mf):
        cost = STORED * spins * n**4 / 8
    else:
        cost = COMPUTED * n**2 * min(n**2, SCREENED) / 8
    if getattr(mf, "with_solvent", None) is not None and not has_frozen_solvent(mf):
        cost += COMPUTED * SURFACE_POINTS * mf.mol.natm * n**2
    if isinstance(mf, scf.hf.KohnShamDFT) and Method.of(mf).xc_type:
        cost += ON_GRID * spins * _grid_points(mf) * (n + 20) * (1 + n / 500)  # libxc costs like 20 functions
    return cost


def _grid_points(mf: Any) -> float:
    """During the first cycle, the real grid may not have been built yet."""
    grids = mf.grids
    if grids.weights is not None:
        return len(grids.weights)
    return sum(len(weights) for _, weights in _atomic_grids(grids, mf.mol))


def _atomic_grids(grids: Any, mol: Any) -> list[Any]:
    silent = grids.copy().set(verbose=0)
    table = silent.gen_atomic_grids(mol, grids.atom_grid, grids.radi_method, grids.level, grids.prune)
    return [table[mol.atom_symbol(atom)] for atom in range(mol.natm)]


class Allowance:
    """The work that is left to a run.

    Attributes
    ----------
    steps : int
        Evaluations of the model so far.
    """

    def __init__(self) -> None:
        self.steps = 0
        self._left = self._per_cycle = 0.0
        self._fewest_in_a_cycle = FEWEST_STEPS

    def open(self, build: float, step: float, thorough: bool) -> None:
        """For a `build` and a `step` of these costs."""
        factor = THOROUGH if thorough else 1
        self._per_cycle = factor * BUILDS_A_CYCLE * (build + OVERHEAD) / step
        self._left = factor * (UNNOTICED + FIRST_BUILDS * build) / step

    def next_cycle(self) -> None:
        self._left = max(self._left + self._per_cycle, self._fewest_in_a_cycle)

    def note_cut_short(self) -> None:
        """A minimisation that is begun anew in each cycle crawls, so the next gets twice as many steps."""
        if self.is_spent:
            self._fewest_in_a_cycle *= 2

    def reserve(self, solves: int = 1) -> None:
        """Leave enough for so many `solves` that the run cannot do without."""
        self._left = max(self._left, solves * FEWEST_STEPS)

    def spend(self, in_model: bool) -> None:
        self._left -= 1
        self.steps += in_model

    @property
    def pays_for_a_solve(self) -> bool:
        return self._left >= FEWEST_STEPS

    @property
    def is_spent(self) -> bool:
        return self._left <= 0
