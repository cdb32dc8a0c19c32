"""The solvers that can be compared, by name."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from pyscf import lib, scf

from ..plugin.accelerate import accelerate
from ..scf.mixer import CROPDIIS, RCROPDIIS, CROPAndersonDIIS, SCFMixer
from ..scf.solution.saddle_points import RESTARTS
from .cases import InputError

DEFAULT_SPACE = 8
Timed = Callable[[type], type]  # makes a mixer class whose time is measured


class PulayDIIS(SCFMixer):
    """For the ablation: the same safeguard and model, on a history of raw entries."""

    _variant = "anderson"


def _pyscf(cls: type, mf: Any, space: int, timed: Timed) -> Any:
    mf.DIIS, mf.diis_space = timed(cls), space  # only this route gives PySCF's mixers their basis
    return mf


def _ours(cls: type, mf: Any, space: int, timed: Timed, **options: bool) -> Any:
    return mf.set(diis=timed(cls)(space=space, **options))


def _accelerated(mf: Any, space: int, timed: Timed, **options: bool) -> Any:
    return accelerate(_ours(CROPDIIS, mf, space, timed), **options)


class StabilityLoop:
    """Mixin: the loop of PySCF's examples, which restarts from the orbitals that ``stability`` returns."""

    def kernel(self: Any) -> float:
        self.scf()
        for _ in range(RESTARTS):
            if not self.converged:
                break
            orbitals, stable = pyscf_stability(self)
            if stable:
                break
            self.scf(self.make_rdm1(orbitals, self.mo_occ))
        return float(self.e_tot)


def pyscf_stability(mf: Any, **options: Any) -> tuple[Any, bool]:
    """The orbitals and verdict of PySCF's internal analysis."""
    found = mf.stability(return_status=True, **options)
    return found[0], found[len(found) // 2]


def _pyscf_stability_loop(mf: Any, space: int, timed: Timed) -> Any:
    return lib.set_class(_pyscf(scf.diis.CDIIS, mf, space, timed), (StabilityLoop, type(mf)))


def _open_orbital_optimizer(mf: Any, space: int, timed: Timed) -> Any:
    """It tests the commutator alone. PySCF's orbital gradient is that over the root of two."""
    from openorbitaloptimizer.pyscf import open_orbital_optimizer

    config = {
        "error_norm": "fro",
        "convergence_threshold": float(np.sqrt(2 * mf.conv_tol)),
        "maximum_iterations": mf.max_cycle,
        "maximum_history_length": space,
    }
    return open_orbital_optimizer(mf, config)


PAPER: dict[str, Any] = {"safeguard": False, "precondition": False}
CONTENDERS: dict[str, Callable[[Any, int, Timed], Any]] = {
    "cdiis": partial(_pyscf, scf.diis.CDIIS),
    "adiis": partial(_pyscf, scf.diis.ADIIS),
    "ediis": partial(_pyscf, scf.diis.EDIIS),
    "accelerate": _accelerated,
    "accelerate-real-start": partial(_accelerated, cheap_start=False),
    "accelerate-pyscf-stop": partial(_accelerated, cheap_start=False, early_stop=False),
    "stable": partial(_accelerated, stable=True),
    "lowest": partial(_accelerated, lowest=True),
    "follow-diis": partial(_accelerated, follow_diis=True),
    "cdiis-stability": _pyscf_stability_loop,
    "crop": partial(_ours, CROPDIIS),
    "crop-anderson": partial(_ours, CROPAndersonDIIS),
    "rcrop": partial(_ours, RCROPDIIS),
    "paper-crop": partial(_ours, CROPDIIS, **PAPER),
    "paper-crop-anderson": partial(_ours, CROPAndersonDIIS, **PAPER),
    "paper-rcrop": partial(_ours, RCROPDIIS, **PAPER),
    "crop-no-model": partial(_ours, CROPDIIS, precondition=False),
    "pulay-model": partial(_ours, PulayDIIS),
    "pulay-no-model": partial(_ours, PulayDIIS, precondition=False),
    "ooo": _open_orbital_optimizer,
}


def available() -> list[str]:
    return [name for name in CONTENDERS if name != "ooo" or find_spec("openorbitaloptimizer")]


def canonical(label: str) -> str:
    """A checked ``NAME`` or ``NAME:SPACE``, with the default space left out."""
    name, colon, space = label.lower().partition(":")
    if name not in CONTENDERS:
        raise InputError(f"unknown mixer {label!r}; choose from {', '.join(CONTENDERS)}")
    if name not in available():
        raise InputError("the mixer 'ooo' needs: pip install openorbitaloptimizer-pyscf")
    if colon and not (space.isdecimal() and int(space) >= 2):
        raise InputError(f"the space in {label!r} must be a whole number, at least 2")
    return name if not colon or int(space) == DEFAULT_SPACE else f"{name}:{int(space)}"


def attach(label: str, mf: Any, timed: Timed) -> Any:
    name, _, space = label.partition(":")
    return CONTENDERS[name](mf, int(space or DEFAULT_SPACE), timed)
