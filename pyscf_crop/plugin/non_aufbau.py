"""What lets PySCF's loop hold any minimum that the mixer finds, during an accelerated run."""

from typing import Any

import numpy as np

from ..scf.pyscf_loop.occupations import eig_by_irrep
from ..scf.run import Run
from .scanner import Base


class NonAufbauMixin(Base):
    """Part of the mixin. Outside such a run, each method is PySCF's own.

    PySCF's classes name the arguments differently. Its loop passes them by position.
    """

    def eig(self, *args: Any, **kwargs: Any) -> Any:
        """In Dooh and Coov, PySCF copies the x orbitals of each irrep to y. An uneven shell needs both."""
        run = self._guarded_run()
        if run and run.problem.cylindrical and args:
            self._own_kernel.check.breaks_degeneracy = run.breaks_degeneracy
            if run.breaks_degeneracy:
                return eig_by_irrep(args[0], run.system.basis)
        return super().eig(*args, **kwargs)

    def get_occ(self, *args: Any, **kwargs: Any) -> Any:
        """ROHF picks its open orbitals by the last real alpha levels, over the head of any mixer."""
        run = self._guarded_run()
        if run and run.problem.minimises and run.system.open_shell and args and args[0] is not None:
            args = (np.array(args[0]), *args[1:])  # without the tags that hold those levels
        return super().get_occ(*args, **kwargs)

    def get_grad(self, *args: Any, **kwargs: Any) -> Any:
        """Under smearing, PySCF's gradient includes the elements that symmetry forbids."""
        run = self._guarded_run()
        has_fock = len(args) == 3 and args[2] is not None
        if run and run.problem.fractional and run.system.has_symmetry and has_fock:
            system, blocks = run.system, run.system.blocks(args[2])
            self._own_kernel.check.breaks_degeneracy |= system.asymmetry(blocks) > run.problem.tolerance
            args = (*args[:2], system.native(system.from_orthonormal(system.fock_error(blocks))))
        return super().get_grad(*args, **kwargs)

    def _guarded_run(self) -> Run | None:
        kernel = self._own_kernel
        run = self.diis.run_of(self) if kernel and kernel.check is not None else None
        return run if run and run.guarded and not run.problem.as_diis else None
