"""What PySCF's rules for the occupations were given. They keep it only in a closure."""

import inspect
from typing import Any

import numpy as np


def frac_occ_arguments(mf: Any) -> tuple[float, str] | None:
    """The tolerance of ``frac_occ``, and the module of the rule that it wraps, if `mf` has it."""
    if (given := _variables(mf, "frac_occ_")) is None:
        return None
    return given["tol"], getattr(given.get("old_get_occ"), "__globals__", {}).get("__name__", "")


def mom_orbitals(mf: Any) -> list[np.ndarray]:
    """The occupied orbitals that ``mom_occ`` was given, for each spin. There are none without that rule."""
    given = _variables(mf, "mom_occ_") or {}
    if "coef_occ_a" in given:
        return [given["coef_occ_a"], given["coef_occ_b"]]
    return [given["occorb"][:, given["setocc"] > 0]] if "occorb" in given else []


def _variables(mf: Any, maker: str) -> Any:
    rule: Any = vars(mf).get("get_occ")
    if getattr(rule, "__qualname__", None) != f"{maker}.<locals>.get_occ":
        return None
    return inspect.getclosurevars(rule).nonlocals
