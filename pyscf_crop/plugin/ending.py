"""How an accelerated run ends, through ``check_convergence`` and ``conv_check``.

PySCF's loop spends one Fock build to see that the energy has stopped changing, and one on an extra cycle. The
*early stop* takes both from the model: the energy still to be gained, and the orbitals that gain it.
"""

from types import SimpleNamespace
from typing import Any

from .. import private
from ..model.terms import defining_modules
from ..scf.filling import orbitals_of
from ..scf.model_step import Forecast
from ..scf.recognise import RULES, entropy_term, is_smeared
from .shortcuts import settings_of

MARGIN = 2.0  # on the energy still to be gained; a model is trusted only if its last error was far smaller
VETOES = 3  # times that the loop is kept going although PySCF's rule is met


class Ending:
    """Stands in for ``mf.check_convergence`` and, by its truth value, for ``mf.conv_check``.

    Attributes
    ----------
    last : tuple or None
        The loop's newest Fock and density matrix.
    overtaken : bool
        A callback changed the calculation in the cycle of the early stop, which therefore does not hold.
    """

    def __init__(self, mf: Any, early_stop: bool) -> None:
        self.rule, self.conv_check, self._mf = mf.check_convergence, mf.conv_check, mf
        own_rule = self.rule is not None and (
            "check_convergence" in vars(mf)
            or not all(map(RULES.fullmatch, defining_modules(mf, "check_convergence")))
        )
        self.early_stop = early_stop and not own_rule
        self.last: tuple[Any, Any] | None = None
        self.overtaken = False
        self._stop: tuple[Forecast, bool] | None = None
        self._settings: list[Any] = []
        self._vetoes = 0

    def __bool__(self) -> bool:
        return bool(self.conv_check) and self._stop is None

    def __call__(self, envs: dict[str, Any]) -> bool:
        loop = private.loop_variables(envs)
        by_pyscf = bool(self.rule(envs)) if callable(self.rule) else _default_rule(loop)
        if loop.mf is not self._mf:
            return by_pyscf
        self.last = loop.fock, loop.dm
        if loop.scf_conv or not self.early_stop or not loop.norm_gorb < loop.conv_tol_grad:
            return by_pyscf
        forecast = loop.mf.diis.forecast(loop, keep_shift=not self.conv_check)
        if forecast is None:
            return by_pyscf
        if MARGIN * abs(forecast.gain) < loop.conv_tol:
            self._stop, self._settings = (forecast, loop.dump_chk), settings_of(loop.mf)
            return True
        self._vetoes += by_pyscf
        return by_pyscf and self._vetoes > VETOES

    def finish(self) -> None:
        """Give the object the forecast's orbitals and their energy, in place of the extra cycle's."""
        if self._stop is None:
            return
        mf, (forecast, dump_chk) = self._mf, self._stop
        self.overtaken = bool(mf.callback) and settings_of(mf) != self._settings
        if self.overtaken:
            mf.converged = False
            return
        mf.mo_energy, mf.mo_coeff = orbitals_of(mf, mf.diis.run_of(mf).system, forecast.point)
        mf.mo_occ = mf.get_occ(mf.mo_energy, mf.mo_coeff)
        mf.e_tot += forecast.energy_change
        if is_smeared(mf):
            mf.e_free, mf.e_zero = mf.e_tot - entropy_term(mf), mf.e_tot - entropy_term(mf) / 2
        if dump_chk and mf.chkfile:
            mf.dump_chk({name: getattr(mf, name) for name in ("e_tot", "mo_energy", "mo_coeff", "mo_occ")})


def _default_rule(loop: SimpleNamespace) -> bool:
    """PySCF's: both tests in the loop, and either in the extra cycle."""
    tests = abs(loop.e_tot - loop.last_hf_e) < loop.conv_tol, loop.norm_gorb < loop.conv_tol_grad
    return any(tests) if loop.scf_conv else all(tests)
