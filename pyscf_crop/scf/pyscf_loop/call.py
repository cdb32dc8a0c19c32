"""The arguments of a mixer's ``update``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support import checks


@dataclass
class Call:
    """`f` is as it came, since a restricted open shell hangs its spin matrices on it."""

    s: np.ndarray
    d: np.ndarray
    f: Any
    mf: Any
    h1e: Any
    f_prev: np.ndarray | None

    def __post_init__(self) -> None:
        self.s = checks.finite("the overlap matrix s", self.s)
        shape = checks.finite("the Fock matrix f", self.f).shape
        square = self.s.ndim in (2, 3) and self.s.shape[-1] == self.s.shape[-2]
        if not square or shape not in (self.s.shape, (2, *self.s.shape)):
            raise ValueError(
                f"a Fock matrix of shape {shape} does not fit an overlap of shape {self.s.shape}"
            )
        self.d = checks.finite("the density matrix d", self.d, shape)
        if self.f_prev is not None:
            self.f_prev = checks.finite("the previous Fock matrix f_prev", self.f_prev, shape)


def same(a: Any, b: Any) -> bool:
    """Whether two matrices differ by no more than rounding. What is not known (None) is let pass."""
    if a is None or b is None:
        return True
    a, b = np.asarray(a), np.asarray(b)
    return a.shape == b.shape and abs(a - b).max() <= 1e-12 * max(1.0, abs(b).max())
