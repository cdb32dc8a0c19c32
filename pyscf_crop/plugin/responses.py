"""Gives their solvers to the objects that an accelerated SCF makes, such as a Hessian or a CASSCF."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from ..response.derivatives import AcceleratedHessian, AcceleratedNMR, AcceleratedPolarizability
from ..response.excited import AcceleratedTD
from ..response.gradients import AcceleratedGradients, AcceleratedMP2, has_z_vector
from .casscf import AcceleratedCASSCF

MAKERS = frozenset(
    (
        "Hessian",
        "Polarizability",
        "TDA",
        "TDHF",
        "TDDFT",
        "CasidaTDDFT",
        "TDDFTNoHybrid",
        "CASSCF",
        "MP2",
        "NMR",
    )
)
# By the names of their classes, since each module takes time to import, and one is optional.
MIXINS = {
    "HessianBase": AcceleratedHessian,
    "Polarizability": AcceleratedPolarizability,
    "NMR": AcceleratedNMR,
    "TDBase": AcceleratedTD,
    "CASBase": AcceleratedCASSCF,
}


def accelerating(maker: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(maker)
    def make(*args: Any, **kwargs: Any) -> Any:
        method = maker(*args, **kwargs)
        return mixin.added_to(method) if (mixin := mixin_for(method)) else method

    return make


def mixin_for(method: Any) -> Any:
    """The mixin for this object of PySCF's, or None if there is none."""
    if isinstance(method, AcceleratedMP2) or type(method).__module__ in ("pyscf.mp.mp2", "pyscf.mp.ump2"):
        return AcceleratedMP2
    if has_z_vector(method):
        return AcceleratedGradients
    names = [cls.__name__ for cls in type(method).__mro__ if cls.__module__.startswith("pyscf.")]
    return next((MIXINS[name] for name in names if name in MIXINS), None)
