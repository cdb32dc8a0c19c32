"""Which SCF loop is calling, and so where a run begins and ends.

PySCF passes a mixer its matrices and nothing else, and the mixer outlives ``kernel()``. The rest is read,
never written, from the calling frames: those of ``get_fock`` and of ``pyscf.scf.hf.kernel``.
"""

import inspect
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from .. import private
from .call import Call, same

LEAST_SHIFT = 1e-4  # PySCF ignores a smaller level shift
RunT = TypeVar("RunT")
FRAMES = 20  # between update and the loop: get_fock, and the mixins and wrappers around both


@dataclass
class Announced:
    """What `accelerate` says of a run that it has begun."""

    holds: bool = False  # it can end the loop on any minimum
    cheap_guess: bool = False  # the Fock matrix of the initial guess is only approximate
    seeks_minimum: bool = False  # its guess comes from a run that did, and so holds no state
    thorough: bool = False  # the user has asked for a stable solution


@dataclass
class Loop:
    """What the callers of ``update`` know. None is unknown, as in a loop of the user's own."""

    token: Any = None  # an object that lives exactly as long as this kernel() call
    cycle: int | None = None
    level_shift: Any = 0.0
    h1e: Any = None  # before any get_fock has added to it
    fock: Any = None  # the matrix that the loop has just tested for convergence
    energy: float | None = None  # and its E
    given_guess: bool = True
    conv_tol_grad: float | None = None
    conv_check: bool = False
    announced: Announced = field(default_factory=Announced)
    missing: str = ""  # why nothing can be read from this PySCF's loop

    @property
    def lasting_shift(self) -> Any:
        """The level shift that the result will keep: none, if the extra cycle is to remove it."""
        return 0.0 if self.conv_check else self.level_shift

    @classmethod
    def find(cls, mixer: Any, mf: Any) -> "Loop":
        try:
            private.require_loop()
        except private.Missing as error:
            return cls(level_shift=_shift(None, mf), missing=str(error))
        loop, frame = cls(level_shift=None), inspect.currentframe()
        for _ in range(FRAMES):
            if (frame := frame and frame.f_back) is None:
                break
            if loop.cycle is None and (arguments := private.get_fock_in(frame)):
                loop.cycle, loop.level_shift = arguments
            elif (scope := private.loop_in(frame)) and (scope.mf_diis is mixer or scope.mf is mf):
                loop.token, loop.cycle, loop.h1e, loop.fock = scope.token, scope.cycle, scope.h1e, scope.fock
                loop.given_guess, loop.energy = scope.dm0 is not None, scope.e_tot
                loop.conv_tol_grad, loop.conv_check = scope.conv_tol_grad, bool(scope.conv_check)
                break
        loop.level_shift = _shift(loop.level_shift, mf)
        return loop


def _shift(passed: Any, mf: Any) -> np.ndarray:
    shift = np.atleast_1d(getattr(mf, "level_shift", 0) if passed is None else passed)
    return shift * (abs(shift).sum() > LEAST_SHIFT)


class Visit(Generic[RunT]):
    """A run, and the signs by which its next call is known."""

    def __init__(self, run: RunT, call: Call, loop: Loop, ended: Callable[[Any], None]) -> None:
        self.run = run
        self._token = None if loop.token is None else weakref.ref(loop.token, ended)
        self._mf = None if call.mf is None else weakref.ref(call.mf, ended)
        self._s, self._shape = call.s.copy(), call.d.shape
        self._h1e: Any = None
        self._h1e_repeats = 0
        self.note(call, loop)

    def note(self, call: Call, loop: Loop) -> None:
        self._cycle, self._had_f_prev = loop.cycle, call.f_prev is not None
        if self._token is None and call.h1e is not None:
            self._h1e_repeats = self._h1e_repeats + 1 if same(call.h1e, self._h1e) else 0
            self._h1e = np.array(call.h1e)

    def leads_to(self, call: Call, loop: Loop) -> bool:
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
        self.announced: dict[int, Announced] = {}  # these runs outlive their loops, until `end`

    def __iter__(self) -> Any:
        return (visit.run for visit in list(self._visits.values()))

    def of(self, key: int) -> RunT | None:
        """The run of the SCF object with this id."""
        visit = self._visits.get(key)
        return visit.run if visit else None

    def continued_by(self, call: Call, loop: Loop) -> RunT | None:
        visit = self._visits.get(id(call.mf))
        if visit is None or not visit.leads_to(call, loop):
            return None
        visit.note(call, loop)
        return visit.run

    def begin(self, run: RunT, call: Call, loop: Loop) -> None:
        runs, key = weakref.ref(self), id(call.mf)

        def ended(_: Any) -> None:
            if (alive := runs()) and key not in alive.announced:
                alive._visits.pop(key, None)

        self._visits[key] = Visit(run, call, loop, ended)

    def end(self, key: int) -> None:
        self._visits.pop(key, None)
        self.announced.pop(key, None)

    def clear(self) -> None:
        self._visits.clear()
