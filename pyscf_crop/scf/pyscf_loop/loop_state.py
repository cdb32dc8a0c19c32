"""What the callers of ``update`` know of the run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...compat import frames, private
from ...states.rules import Aim

LEAST_SHIFT = 1e-4  # PySCF ignores a smaller level shift


@dataclass
class Request:
    """What a job asks of one run."""

    cheap_guess: bool = False  # the Fock matrix of the initial guess is only approximate
    fitting: Any = None  # the density fitting that gave it, until the first real build
    aim: Aim = Aim.NEAREST
    shift_holds_state: bool = False  # a level shift, if any, is there to hold the state of the user's guess
    is_searched: bool = False  # the last search for states is still valid at this geometry
    thorough: bool = False  # the user has asked for a stable solution


@dataclass
class LoopState:
    """What the callers of ``update`` know. None is unknown, as in a loop of the user's own."""

    token: Any = None  # an object that lives exactly as long as this kernel() call
    cycle: int | None = None
    level_shift: Any = 0.0
    h1e: Any = None  # before any get_fock has added to it
    fock: Any = None  # the matrix that the loop has just tested for convergence
    energy: float | None = None  # and its E
    gradient: float | None = None  # and the norm of its orbital gradient, from the second cycle on
    given_guess: bool = True
    guess: Any = None  # the density that was given
    conv_tol: float | None = None
    conv_tol_grad: float | None = None
    conv_check: bool = False
    density: Any = None  # as the loop has it now, with both spins of a restricted open shell
    dump_chk: bool = True
    is_pyscfs: bool = False  # and not a user's copy of it
    ends_kernel: bool = False  # its results will be those of ``mf.kernel()``
    request: Request = field(default_factory=Request)
    missing: str = ""  # why nothing can be read from this PySCF's loop

    @property
    def lasting_shift(self) -> Any:
        """The level shift that the result will keep: none, if the extra cycle is to remove it."""
        return 0.0 if self.conv_check else self.level_shift

    @classmethod
    def find(cls, mixer: Any, mf: Any) -> "LoopState":
        """What can be read from the frames of the `mixer`'s callers."""
        try:
            frames.require_loop()
        except private.Missing as error:
            return cls(
                level_shift=_shift(None, mf), missing=str(error), request=Request(shift_holds_state=True)
            )
        cycle, level_shift, scope = frames.calling_scf_loop(mixer, mf)
        if scope is None:
            return cls(
                cycle=cycle, level_shift=_shift(level_shift, mf), request=Request(shift_holds_state=True)
            )
        return cls(
            token=scope.token,
            cycle=scope.cycle,
            level_shift=_shift(level_shift, mf),
            h1e=scope.h1e,
            fock=scope.fock,
            energy=scope.e_tot,
            gradient=scope.norm_gorb,
            given_guess=scope.dm0 is not None,
            guess=scope.dm0,
            conv_tol=scope.conv_tol,
            conv_tol_grad=scope.conv_tol_grad,
            conv_check=bool(scope.conv_check),
            request=Request(shift_holds_state=scope.dm0 is not None),
            density=scope.dm,
            dump_chk=bool(scope.dump_chk),
            is_pyscfs=scope.is_pyscfs and scope.mf is mf,
            ends_kernel=scope.ends_kernel,
        )


def _shift(passed: Any, mf: Any) -> np.ndarray:
    shift = np.atleast_1d(getattr(mf, "level_shift", 0) if passed is None else passed)
    return shift * (abs(shift).sum() > LEAST_SHIFT)
