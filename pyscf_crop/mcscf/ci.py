"""The CI step. It needs only ``kernel`` and ``make_rdm12`` of the user's solver."""

from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.mcscf import addons

from ..model.interface import NotApplicable
from .recognise import is_full_ci
from .roots import FollowedRoot

LOOSEST, TIGHTEST = 1e-4, 1e-16  # tolerances, which are squares of the CI's residual
LARGE = 20_000  # determinants; eight orbitals have 4900 at most, and ten up to 63,504


@dataclass(frozen=True)
class CIState:
    """The solution for one Hamiltonian, or the average of several. `vector` is as the solver returns it."""

    energy: float  # of the active space alone
    vector: Any
    dm1: np.ndarray
    dm2: np.ndarray
    tolerance: float
    rest: float  # of the energy, which the density matrices do not give: a penalty on the spin, or noise
    roots: Any = None  # those among which one is followed


def energy_of(h1: np.ndarray, eri: np.ndarray, dm1: np.ndarray, dm2: np.ndarray) -> float:
    return float(np.vdot(h1, dm1) + np.vdot(eri, dm2) / 2)


class CISolver:
    """That of `mc`, which begins from `ci0`.

    Attributes
    ----------
    work : float
        Roughly the multiplications of one product of the Hamiltonian with all roots. Infinite if unknown.
    is_large : bool
        Whether solves are to be spared.
    followed : FollowedRoot or None
        If the energy is that of one excited root.
    """

    def __init__(self, mc: Any, ci0: Any, log: Any) -> None:
        self._mc, self._solver, self._ci0 = mc, mc.fcisolver, ci0
        self._log = lib.logger.Logger(log.stdout, log.verbose if log.verbose > lib.logger.DEBUG else 0)
        self.is_exact = is_full_ci(self._solver)
        determinants = comb(mc.ncas, mc.nelecas[0]) * comb(mc.ncas, mc.nelecas[1])
        self.followed = FollowedRoot.of(mc, ci0, determinants) if self.is_exact else None
        self.is_large = determinants > LARGE or not self.is_exact
        self.work = determinants * self._solver.nroots * mc.ncas**4 / 4 if self.is_exact else np.inf

    def solve(
        self,
        h1: np.ndarray,
        eri: np.ndarray,
        core_energy: float,
        last: CIState | None,
        tolerance: float,
        is_near: bool,
    ) -> CIState:
        """From the `last` solution, whose orbitals are or are not near the present ones."""
        mc, tolerance, roots = self._mc, min(max(tolerance, TIGHTEST), LOOSEST), None
        options = {"ecore": core_energy, "verbose": self._log}
        options["max_memory"] = max(400, mc.max_memory - lib.current_memory()[0])
        start = self._ci0 if last is None else self._restart(last.vector, is_near)
        if self.is_exact:
            # With this lindep, it stops at that residual, and spends no product to see the energy settle.
            options |= {
                "tol": tolerance,
                "lindep": min(tolerance, (self._solver.conv_tol_residual or 1) ** 2),
            }
            if last is not None:  # PySCF would diagonalise a block of the Hamiltonian, and not use it
                options["pspace_size"] = 0
        try:
            if self.followed:
                energy, vector, roots = self.followed.solve(h1, eri, last.roots if last else None, options)
            else:
                energy, vector = self._solver.kernel(h1, eri, mc.ncas, mc.nelecas, ci0=start, **options)
        except Exception as error:  # if the job is at fault, PySCF's solver will raise it again
            raise NotApplicable(f"the CI solver raised {error!r}") from error
        if np.size(energy) != 1:
            raise NotApplicable("the CI solver has several roots, and no weights")
        is_unchanged = last and self.is_exact and _are_equal(vector, last.vector)
        dm1, dm2 = (last.dm1, last.dm2) if last and is_unchanged else self._density_matrices(vector)
        energy = np.asarray(energy).item() - core_energy
        return CIState(energy, vector, dm1, dm2, tolerance, energy - energy_of(h1, eri, dm1, dm2), roots)

    @property
    def has_converged(self) -> bool:
        """Whether the last solve has, as far as PySCF's exact solvers tell."""
        solvers = getattr(self._solver, "fcisolvers", [self._solver]) if self.is_exact else []
        return all(np.all(solver.converged) for solver in solvers)

    def new_number(self, state: CIState) -> str:
        """A sentence if the root that is followed has changed its number, and else none."""
        if not self.followed or state.roots.number == self.followed.asked:
            return ""
        return f"The state that began as root {self.followed.asked} is now root {state.roots.number}."

    def _density_matrices(self, vector: Any) -> tuple[np.ndarray, np.ndarray]:
        """With the symmetry of real integrals, which the formula for the gradient assumes."""
        dm1, dm2 = self._solver.make_rdm12(vector, self._mc.ncas, self._mc.nelecas)
        dm2 = (dm2 + dm2.transpose(1, 0, 2, 3)) / 2
        return dm1, (dm2 + dm2.transpose(0, 1, 3, 2)) / 2

    def _restart(self, vector: Any, is_near: bool) -> Any:
        """A solver that keeps its wave function to itself, as in DMRG, is told whether to restart from it."""
        if isinstance(self._mc, addons.StateAverageMCSCFSolver):
            return [part if isinstance(part, np.ndarray) else is_near for part in vector]
        return vector if isinstance(vector, np.ndarray) else is_near


def _are_equal(first: Any, second: Any) -> bool:
    """For CI vectors, or lists of them. A solver returns its start if that meets the tolerance."""
    if isinstance(first, np.ndarray):
        return bool(abs(first - second).max() < 1e-13)
    return all(map(_are_equal, first, second))
