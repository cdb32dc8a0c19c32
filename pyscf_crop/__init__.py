"""CROP mixers for PySCF: ``accelerate(mf)``, or ``mf.diis = CROPDIIS()``.

PySCF is imported when one of these names is first used, so `pyscf_crop.solvers` runs without it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .scf.accelerate import accelerate
    from .scf.mixers import CROPDIIS, RCROPDIIS, CROPAndersonDIIS
    from .scf.stability import Stability, stability
    from .scf.switch import disable, enable
    from .vector import VectorCROPDIIS

__version__ = "0.2.0"
__all__ = [
    "CROPDIIS",
    "RCROPDIIS",
    "CROPAndersonDIIS",
    "Stability",
    "VectorCROPDIIS",
    "accelerate",
    "disable",
    "enable",
    "stability",
]
_MODULES = {
    "Stability": ".scf.stability",
    "VectorCROPDIIS": ".vector",
    "accelerate": ".scf.accelerate",
    "disable": ".scf.switch",
    "enable": ".scf.switch",
    "stability": ".scf.stability",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES.get(name, ".scf.mixers"), __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
