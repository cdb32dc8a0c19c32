"""The arguments of one ``update``: checked, and matched with the call before.

A mixer outlives ``kernel()``, and PySCF does not tell it when a run starts or ends. `Trail` finds out.
"""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..solvers import checks

SAME = 1e-12  # relative difference up to which two matrices are taken to be one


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


class Trail:
    """What the calls of one run leave behind."""

    def __init__(self, call: Call) -> None:
        self._s, self._h1e = call.s.copy(), None if call.h1e is None else np.array(call.h1e)
        self._mf = None if call.mf is None else weakref.ref(call.mf)
        self._s_object: Any = lambda: None
        self._had_f_prev = False
        self._loop_owns_s = False
        self.output: np.ndarray | None = None

    def extend(self, call: Call, output: np.ndarray) -> bool:
        """Note a finished call. True, once, when its `s` is seen to live as long as the loop does."""
        found = not self._loop_owns_s and self._s_object() is call.s
        self._loop_owns_s |= found
        self._s_object, self._had_f_prev = weakref.ref(call.s), call.f_prev is not None
        self._d, self.output = call.d.copy(), output.copy()
        return found

    def leads_to(self, call: Call) -> bool:
        """Whether `call` is the next cycle of this run."""
        if self.output is None or call.d.shape != self._d.shape or not _same(call.s, self._s):
            return False
        owner: Any = None if self._mf is None else self._mf()
        if call.mf is not owner:
            return False
        if call.h1e is not None and self._h1e is not None and not _same(np.asarray(call.h1e), self._h1e):
            return False
        if call.f_prev is None:  # cycle 0 of PySCF's loop, or a caller that never passes it
            return not self._had_f_prev and not starts_at_cycle_zero(call.mf)
        if self._loop_owns_s and self._s_object() is None:
            return False
        if self._is_output(call.f_prev):
            return True
        # Something edits our result. It is still the same kernel() if its own overlap matrix is here.
        return self._s_object() is call.s and call.mf is not None and call.mf.get_ovlp() is not call.s

    def _is_output(self, f_prev: np.ndarray) -> bool:
        """Whether `f_prev` is what was returned last, but for a level shift in each spin."""
        assert self.output is not None
        tolerance = SAME * max(1.0, abs(f_prev).max())
        added = (f_prev - self.output).reshape(-1, *self._s.shape)
        if abs(added).max() <= tolerance:
            return True
        occupied = self._s @ self._d.reshape(added.shape) @ self._s
        for share in (0.5, 1):  # PySCF's methods differ in how they scale the density
            rests = [
                spin - shift * (np.vdot(shift, spin) / (np.vdot(shift, shift) or 1))
                for spin, shift in zip(added, self._s - share * occupied, strict=True)
            ]
            if abs(np.array(rests)).max() <= max(tolerance, 1e-8 * abs(added).max()):
                return True
        return False


def starts_at_cycle_zero(mf: Any) -> bool:
    return mf is not None and mf.diis_start_cycle <= 0 and not isinstance(mf.diis, bool | type(None))


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and abs(a - b).max() <= SAME * max(1.0, abs(b).max())
