"""Everything that is read from the frames of PySCF's functions. Nothing is ever written to them.

PySCF passes a mixer its matrices and nothing else. Which loop is calling, its cycle, its tolerances and its
level shift show only in the local variables of the callers.
"""

import inspect
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import FrameType, SimpleNamespace
from typing import Any

from pyscf import scf

from .private import Missing, require_finalize

# The variables that are read from the frame of scf.hf.kernel, or from the copy that its hooks are given.
LOOP = (
    *("mf", "mf_diis", "cycle", "dm0", "s1e", "h1e", "dm", "vhf", "fock", "e_tot", "last_hf_e", "norm_gorb"),
    *("scf_conv", "conv_tol", "conv_tol_grad", "conv_check", "dump_chk", "log"),
)
GET_FOCK = ("cycle", "level_shift_factor")  # and from that of get_fock
TO_THE_SCF_LOOP = 20  # frames from a mixer: get_fock, and the mixins and wrappers around both
TO_RUN_DIIS = 5  # frames from here: the mixer's own, and a subclass or wrapper or two
TO_CPHF = 10  # frames from a response product: the gradient's own function, and the Krylov solver
# These functions look a cell's SCF object up by its exact class, and so refuse any mixin.
EXACT_CLASS = {
    ("pyscf.pbc.tools.k2gamma", "k2gamma"),
    ("pyscf.pbc.scf.addons", "mo_energy_with_exxdiv_none"),
}


@dataclass(frozen=True)
class RunDIIS:
    """A call of coupled cluster's ``run_diis``. `change` is the norm of that of the amplitudes."""

    owner: Any
    step: int
    change: float
    solves_lambda: bool


def require_loop() -> None:
    """Raise unless PySCF's loop has every variable that is read from it, and the hook that follows it."""
    require_finalize()
    for function, names in ((scf.hf.kernel, LOOP), (scf.hf.get_fock, GET_FOCK)):
        code = inspect.unwrap(function).__code__
        for name in names:
            if name not in code.co_varnames + code.co_cellvars:
                raise Missing(f"variable {name} in scf.hf.{function.__name__}")


def after_each_callback(log: Any, action: Callable[[], None]) -> None:
    """Call `action` whenever PySCF's loop has dealt with the user's callback, or with its extra cycle.

    The loop has no hook there, but it reports the time to its `log`, which it has made for this call alone.
    """
    timer = type(log).timer
    alive = weakref.proxy(log)  # the logger must not keep itself alive

    def report(*args: Any, **kwargs: Any) -> Any:
        times = timer(alive, *args, **kwargs)
        action()
        return times

    log.timer = report


def is_running(log: Any) -> bool:
    """Whether the loop that has this `log` is among the callers."""
    return any(_is_pyscfs_loop(frame) and frame.f_locals["log"] is log for frame in _callers(TO_THE_SCF_LOOP))


def loop_variables(scope: Any) -> SimpleNamespace:
    """Those of `LOOP`, with None for one that is not yet set. ``token`` lives as long as the loop's call."""
    # A user's copy of the loop may have no logger. Its overlap matrix then serves.
    token = scope.get("log", scope.get("s1e"))
    return SimpleNamespace(token=token, **{name: scope.get(name) for name in LOOP})


def calling_scf_loop(mixer: Any, mf: Any) -> tuple[int | None, Any, SimpleNamespace | None]:
    """The cycle and level shift given to ``get_fock``, and the variables of the loop that called that.

    Each is None if it cannot be found, as in a loop of the user's own. The variables have two more: whether
    the loop ``is_pyscfs`` and no copy of it, and whether it ``ends_kernel``.
    """
    cycle = level_shift = None
    for frame in _callers(TO_THE_SCF_LOOP):
        code = frame.f_code
        if cycle is None and code.co_name == "get_fock" and set(GET_FOCK) <= set(code.co_varnames):
            cycle, level_shift = map(frame.f_locals.get, GET_FOCK)
        elif "mf_diis" in code.co_varnames and "s1e" in frame.f_locals:  # PySCF's loop, or a copy of it
            loop = loop_variables(frame.f_locals)
            if loop.mf_diis is mixer or loop.mf is mf:
                loop.is_pyscfs, loop.ends_kernel = _is_pyscfs_loop(frame), _is_called_by_scf(frame, loop)
                return cycle, level_shift, loop
    return cycle, level_shift, None


def calling_run_diis() -> RunDIIS | None:
    """The coupled-cluster step in progress, if a mixer has been called from one."""
    for frame in _callers(TO_RUN_DIIS):
        if frame.f_code.co_name == "run_diis":
            arguments = frame.f_locals
            if "istep" not in arguments:
                raise Missing("argument istep of run_diis")
            solves_lambda = frame.f_back is not None and "lambda" in _module(frame.f_back)
            owner = arguments[frame.f_code.co_varnames[0]]
            return RunDIIS(owner, arguments["istep"], arguments.get("normt", 0.0), solves_lambda)
    return None


def right_hand_side_of_cphf() -> Any:
    """The ``h1`` of PySCF's solver for the Z-vector equation, if that is among the callers."""
    for frame in _callers(TO_CPHF):
        if frame.f_code.co_name == "solve_nos1" and _module(frame) in ("pyscf.scf.cphf", "pyscf.scf.ucphf"):
            return frame.f_locals.get("h1")
    return None


def caller_needs_exact_class() -> bool:
    """Whether the nearest caller outside this package is one of `EXACT_CLASS`."""
    for frame in _callers(TO_THE_SCF_LOOP):
        if not _module(frame).startswith("pyscf_crop."):
            return (_module(frame), frame.f_code.co_name) in EXACT_CLASS
    return False


def _is_pyscfs_loop(frame: FrameType) -> bool:
    return frame.f_code is inspect.unwrap(scf.hf.kernel).__code__


def _is_called_by_scf(frame: FrameType, loop: SimpleNamespace) -> bool:
    """Whether the method ``scf`` will store the loop's results. DHF runs looser loops first."""
    caller = frame.f_back
    if caller and _module(caller) == "pyscf.scf.dhf" and loop.conv_tol == loop.mf.conv_tol:
        caller = caller.f_back
    return bool(caller and caller.f_code.co_name == "scf" and _module(caller).startswith("pyscf."))


def _callers(count: int) -> Iterator[FrameType]:
    frame = inspect.currentframe()
    frame = frame and frame.f_back  # that of the function in this file which asks
    for _ in range(count):
        frame = frame and frame.f_back
        if frame is None:
            return
        yield frame


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")
