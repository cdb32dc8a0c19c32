"""Checks of options and arrays. Each returns the value it accepts, and names the one it refuses."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np


def integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def number(name: str, value: Any, least: float = -math.inf, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    if not least <= float(value) < below:
        raise ValueError(f"{name} must lie in [{least:g}, {below:g}), not {value}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def function(name: str, value: Any, *, optional: bool = True) -> Any:
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"{name} must be callable, not {value!r}")
    return value


def array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """`value` as a plain numeric array, which may share its memory."""
    try:
        result = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a regular array: {error}") from None
    if result.dtype.kind not in "iufc":
        raise TypeError(f"{name} must hold numbers, but is {type(value).__name__} ({result.dtype})")
    if shape is not None and result.shape != shape:
        raise ValueError(f"{name} has shape {result.shape}, expected shape {shape}")
    return result


def finite(name: str, value: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    result = array(name, value, shape)
    if not np.isfinite(result).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return result
