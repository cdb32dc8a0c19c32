"""What lets PySCF's loop hold any minimum that the mixer finds, during an accelerated run."""

from typing import Any

import numpy as np

from ..scf.filling import eig_by_irrep
from ..scf.run import Run
from .following import Base


class Holding(Base):
    """Part of the mixin. Outside such a run, each method is PySCF's own."""

    def eig(self, fock: Any, s: Any, *args: Any, **kwargs: Any) -> Any:
        """In Dooh and Coov, PySCF copies the x orbitals of each irrep to y. An uneven shell needs both."""
        run = self._held_run()
        if not (run and run.problem.cylindrical):
            return super().eig(fock, s, *args, **kwargs)
        self._own_kernel.ending.uneven = run.uneven
        return eig_by_irrep(fock, run.system.basis) if run.uneven else super().eig(fock, s, *args, **kwargs)

    def get_occ(self, mo_energy: Any = None, mo_coeff: Any = None) -> Any:
        """ROHF picks its open orbitals by the last real alpha levels, over the head of any mixer."""
        if (
            (run := self._held_run())
            and run.problem.minimises
            and run.system.open_shell
            and mo_energy is not None
        ):
            mo_energy = np.array(mo_energy)
        return super().get_occ(mo_energy, mo_coeff)

    def get_grad(self, mo_coeff: Any, mo_occ: Any, fock: Any = None) -> Any:
        """Under smearing, PySCF's gradient includes the elements that symmetry forbids."""
        run = self._held_run()
        if run and run.problem.fractional and run.system.has_symmetry and fock is not None:
            system, blocks = run.system, run.system.blocks(fock)
            self._own_kernel.ending.uneven |= system.asymmetry(blocks) > run.problem.tolerance
            fock = system.native(system.from_orthonormal(system.fock_error(blocks)))
        return super().get_grad(mo_coeff, mo_occ, fock)

    def _held_run(self) -> Run | None:
        kernel = self._own_kernel
        run = self.diis.run_of(self) if kernel and kernel.ending is not None else None
        return run if run and run.guarded and not run.problem.as_diis else None
