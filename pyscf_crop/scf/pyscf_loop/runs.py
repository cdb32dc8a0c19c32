"""Where a run begins and ends. PySCF does not tell a mixer, which outlives ``kernel()``."""

import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from .call import Call, same
from .loop_state import LoopState

RunT = TypeVar("RunT")


class Visit(Generic[RunT]):
    """A run, and the signs by which its next call is known."""

    def __init__(self, run: RunT, call: Call, loop: LoopState, ended: Callable[[Any], None]) -> None:
        self.run = run
        self._token = None if loop.token is None else weakref.ref(loop.token, ended)
        self._mf = None if call.mf is None else weakref.ref(call.mf, ended)
        self._s, self._shape = call.s.copy(), call.d.shape
        self._h1e: Any = None
        self._h1e_repeats = 0
        self.note(call, loop)

    def note(self, call: Call, loop: LoopState) -> None:
        self._cycle, self._had_f_prev = loop.cycle, call.f_prev is not None
        if self._token is None and call.h1e is not None:
            self._h1e_repeats = self._h1e_repeats + 1 if same(call.h1e, self._h1e) else 0
            self._h1e = np.array(call.h1e)

    def leads_to(self, call: Call, loop: LoopState) -> bool:
        """Whether `call` is the next cycle of this run."""
        if loop.token is not (self._token and self._token()) or call.mf is not (self._mf and self._mf()):
            return False
        if call.d.shape != self._shape or not same(call.s, self._s):
            return False
        if (
            loop.cycle is not None
            and self._cycle is not None
            and loop.cycle < self._cycle + bool(self._token)
        ):
            return False
        if self._token:
            return True
        # The user's own loop has begun again if it drops f_prev, or changes an h1e that was constant.
        return not (self._had_f_prev and call.f_prev is None) and (
            self._h1e_repeats < 2 or same(call.h1e, self._h1e)
        )


class Runs(Generic[RunT]):
    """A mixer's runs in progress, one for each SCF object: copies of `mf` share their mixer.

    A run is dropped, and its model freed, when its loop returns.
    """

    def __init__(self) -> None:
        self._visits: dict[int, Visit[RunT]] = {}

    def __iter__(self) -> Any:
        return (visit.run for visit in list(self._visits.values()))

    def of(self, key: int) -> RunT | None:
        """The run of the SCF object with this id."""
        visit = self._visits.get(key)
        return visit.run if visit else None

    def continued_by(self, call: Call, loop: LoopState) -> RunT | None:
        visit = self._visits.get(id(call.mf))
        if visit is None or not visit.leads_to(call, loop):
            return None
        visit.note(call, loop)
        return visit.run

    def begin(self, run: RunT, call: Call, loop: LoopState) -> None:
        runs, key = weakref.ref(self), id(call.mf)

        def ended(_: Any) -> None:
            if alive := runs():
                alive._visits.pop(key, None)

        self._visits[key] = Visit(run, call, loop, ended)

    def clear(self) -> None:
        self._visits.clear()
