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

LOOSEST, TIGHTEST = 1e-5, 1e-16  # tolerances, which are squares of the CI's residual


@dataclass(frozen=True)
class CIState:
    """The solution for one Hamiltonian, or the average of several. `vector` is as the solver returns it."""

    energy: float  # of the active space alone
    vector: Any
    dm1: np.ndarray
    dm2: np.ndarray
    tolerance: float
    roots: Any = None  # those among which one is followed


class CISolver:
    """That of `mc`, which begins from `ci0`.

    Attributes
    ----------
    work : float
        Roughly the multiplications of one product of the Hamiltonian with all roots. Infinite if unknown.
    followed : FollowedRoot or None
        If the energy is that of one excited root.
    """

    def __init__(self, mc: Any, ci0: Any, log: Any) -> None:
        self._mc, self._solver, self._ci0 = mc, mc.fcisolver, ci0
        self._log = lib.logger.Logger(log.stdout, log.verbose if log.verbose > lib.logger.DEBUG else 0)
        self.is_exact = is_full_ci(self._solver)
        determinants = comb(mc.ncas, mc.nelecas[0]) * comb(mc.ncas, mc.nelecas[1])
        self.followed = FollowedRoot.of(mc, ci0, determinants) if self.is_exact else None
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
            options |= {"tol": tolerance, "lindep": min(tolerance, self._solver.lindep)}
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
        dm1, dm2 = self._solver.make_rdm12(vector, mc.ncas, mc.nelecas)
        # Only this part matters with real orbitals, and the gradient's formula assumes that there is no
        # other.
        dm2 = (dm2 + dm2.transpose(1, 0, 2, 3)) / 2
        dm2 = (dm2 + dm2.transpose(0, 1, 3, 2)) / 2
        return CIState(np.asarray(energy).item() - core_energy, vector, dm1, dm2, tolerance, roots)

    def _restart(self, vector: Any, is_near: bool) -> Any:
        """A solver that keeps its wave function to itself, as in DMRG, is told whether to restart from it."""
        if isinstance(self._mc, addons.StateAverageMCSCFSolver):
            return [part if isinstance(part, np.ndarray) else is_near for part in vector]
        return vector if isinstance(vector, np.ndarray) else is_near
