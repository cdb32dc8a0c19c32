"""CROP mixers for PySCF: ``accelerate(mf)``, or ``mf.diis = CROPDIIS()``.

PySCF is imported when one of these names is first used, so `pyscf_crop.solvers` runs without it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .compat.moved import keep_old_names

if TYPE_CHECKING:
    from .diis.vector import VectorCROPDIIS
    from .mixing.record import Cycle, Record
    from .plugin.accelerate import accelerate
    from .plugin.broken_symmetry import flip_spin
    from .plugin.solutions import SCFSolution, Solutions, solutions
    from .plugin.switch import disable, enable
    from .response.perturbation import Response, solve_response
    from .response.stability import Stability, stability
    from .scf.mixer import CROPDIIS, RCROPDIIS, CROPAndersonDIIS

__version__ = "0.6.0"
__all__ = [
    "CROPDIIS",
    "RCROPDIIS",
    "CROPAndersonDIIS",
    "Cycle",
    "Record",
    "Response",
    "SCFSolution",
    "Solutions",
    "Stability",
    "VectorCROPDIIS",
    "accelerate",
    "disable",
    "enable",
    "flip_spin",
    "solutions",
    "solve_response",
    "stability",
]
_MODULES = {
    "Cycle": ".mixing.record",
    "Record": ".mixing.record",
    "SCFSolution": ".plugin.solutions",
    "Solutions": ".plugin.solutions",
    "solutions": ".plugin.solutions",
    "flip_spin": ".plugin.broken_symmetry",
    "Response": ".response.perturbation",
    "solve_response": ".response.perturbation",
    "Stability": ".response.stability",
    "VectorCROPDIIS": ".diis.vector",
    "accelerate": ".plugin.accelerate",
    "disable": ".plugin.switch",
    "enable": ".plugin.switch",
    "stability": ".response.stability",
}

keep_old_names()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES.get(name, ".scf.mixer"), __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
