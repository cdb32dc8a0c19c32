"""The mixin that gives a CASSCF object its solver."""

from typing import Any

from pyscf import lib

from ..compat import private
from ..mixing.record import Record
from ..response.mixin import ResponseMixin
from ..scf.solution.trajectory import Trajectory

ONE_STEP = {"pyscf.lib.misc", "pyscf.mcscf.casci", "pyscf.mcscf.mc1step", "pyscf.mcscf.mc1step_symm"}


class AcceleratedCASSCF(ResponseMixin):
    """PySCF's ``kernel`` takes the solver as its fourth argument."""

    _crop_stable = False
    _crop_record = Record()
    _crop_path = Trajectory()

    @property
    def record(self) -> Record:
        """The real builds of the last run. It prints as a table, and has a ``plot``."""
        return self._crop_record

    def kernel(self, *args: Any, **kwargs: Any) -> Any:
        from pyscf.mcscf import mc1step  # importing it takes time, which other jobs are spared

        given = dict(zip(("mo_coeff", "ci0", "callback", private.CASSCF_SOLVER), args, strict=False)) | kwargs
        self._crop_record, reason = Record(), None
        later = type(self).__mro__[type(self).__mro__.index(AcceleratedCASSCF) + 1 :]
        if not isinstance(self, mc1step.CASSCF):
            reason = "it is no spin-restricted CASSCF"
        elif others := {cls.__module__ for cls in later if "kernel" in vars(cls)} - ONE_STEP:
            reason = f"{min(others)} has its own kernel"
        elif given.pop(private.CASSCF_SOLVER, None) not in (None, mc1step.kernel):
            reason = "its two-step solver was asked for"
        if reason and not self._crop_is_off:
            lib.logger.note(self, "pyscf-crop: PySCF's own solver does this job, since %s.", reason)
        if reason or self._crop_is_off:
            return super().kernel(*args, **kwargs)

        from ..mcscf.run import CASRun

        run = CASRun(self._crop_stable, self._crop_path if isinstance(self, lib.SinglePointScanner) else None)
        self._crop_record = run.record
        result = super().kernel(**given | {private.CASSCF_SOLVER: run.kernel})
        if run.path:
            self._crop_path = run.path
        return result
