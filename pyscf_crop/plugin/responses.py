"""Gives the Hessian, polarizability, excited-state and CASSCF objects of an accelerated SCF their solvers."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from ..response.derivatives import AcceleratedHessian, AcceleratedPolarizability
from ..response.excited import AcceleratedTD
from .casscf import AcceleratedCASSCF

MAKERS = frozenset(
    ("Hessian", "Polarizability", "TDA", "TDHF", "TDDFT", "CasidaTDDFT", "TDDFTNoHybrid", "CASSCF")
)
# By the names of their classes, since each module takes time to import, and one is optional.
MIXINS = {
    "HessianBase": AcceleratedHessian,
    "Polarizability": AcceleratedPolarizability,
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
    """The mixin for this Hessian, polarizability, excited-state or CASSCF object; None for any other."""
    names = [cls.__name__ for cls in type(method).__mro__ if cls.__module__.startswith("pyscf.")]
    return next((MIXINS[name] for name in names if name in MIXINS), None)
