"""Ends PySCF's loop as soon as it is converged, through ``check_convergence`` and ``conv_check``.

The loop spends one Fock build to see that the energy has stopped changing, and one on an extra cycle. The
model gives both without a build: the energy still to be gained, and the orbitals that gain it.
"""

from typing import Any

from pyscf import scf

from ..scf.filling import orbitals_of
from ..scf.model_step import Forecast
from ..scf.recognise import entropy_term, is_smeared

MARGIN = 2.0  # on the energy still to be gained; a model is trusted only if its last error was far smaller
VETOES = 3  # times that the loop is kept going although PySCF's rule is met


class EarlyStop:
    """Stands in for ``mf.check_convergence`` and, by its truth value, for ``mf.conv_check``."""

    def __init__(self, mf: Any) -> None:
        self._rule, self.conv_check, self._owner = mf.check_convergence, mf.conv_check, id(mf)
        self._stop: tuple[Forecast, bool] | None = None
        self._vetoes = 0

    @staticmethod
    def applies_to(mf: Any) -> bool:
        """Not if the user has a rule of their own, nor to Dirac-Hartree-Fock, whose model is partial."""
        smearing = getattr(scf.addons._SmearingSCF, "check_convergence", None)
        rule = getattr(mf.check_convergence, "__func__", mf.check_convergence)
        return rule in (None, smearing) and not isinstance(mf, scf.dhf.DHF)

    def __bool__(self) -> bool:
        return bool(self.conv_check) and self._stop is None

    def __call__(self, envs: dict[str, Any]) -> bool:
        by_pyscf = bool(self._rule(envs)) if self._rule else _default_rule(envs)
        mf = envs["mf"]
        if envs["scf_conv"] or id(mf) != self._owner or not envs["norm_gorb"] < envs["conv_tol_grad"]:
            return by_pyscf
        forecast = mf.diis.forecast(envs, keep_shift=not self.conv_check)
        if forecast is None:
            return by_pyscf
        if MARGIN * abs(forecast.gain) < envs["conv_tol"]:
            self._stop = forecast, envs["dump_chk"]
            return True
        self._vetoes += by_pyscf
        return by_pyscf and self._vetoes > VETOES

    def finish(self, mf: Any) -> None:
        """Give `mf` the forecast's orbitals and their energy, in place of the extra cycle's."""
        if self._stop is None:
            return
        forecast, dump_chk = self._stop
        mf.mo_energy, mf.mo_coeff = orbitals_of(mf, mf.diis.run_of(mf).system, forecast.point)
        mf.mo_occ = mf.get_occ(mf.mo_energy, mf.mo_coeff)
        mf.e_tot += forecast.energy_change
        if is_smeared(mf):
            mf.e_free, mf.e_zero = mf.e_tot - entropy_term(mf), mf.e_tot - entropy_term(mf) / 2
        if dump_chk and mf.chkfile:
            mf.dump_chk({name: getattr(mf, name) for name in ("e_tot", "mo_energy", "mo_coeff", "mo_occ")})


def _default_rule(envs: dict[str, Any]) -> bool:
    """PySCF's: both tests in the loop, and either in the extra cycle."""
    tests = (
        abs(envs["e_tot"] - envs["last_hf_e"]) < envs["conv_tol"],
        envs["norm_gorb"] < envs["conv_tol_grad"],
    )
    return any(tests) if envs["scf_conv"] else all(tests)
