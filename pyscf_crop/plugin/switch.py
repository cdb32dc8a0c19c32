"""`enable` and `disable`: what `accelerate` gives, for every SCF object of the process.

The mixer comes through PySCF's class attributes. The rest comes through wrappers of the entry points of its
base classes, which lend an object the mixins for the length of a run.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any
from weakref import WeakKeyDictionary

from pyscf import scf

from ..compat import private
from ..compat.temporary import attributes
from ..mixing.record import Record
from ..scf.mixer import CROPDIIS
from .accelerate import Accelerated, Settings, mix_in, mixer_for
from .on_import import OnImport
from .responses import mixin_for

RESPONSES = (
    ("pyscf.hessian.rhf", "HessianBase"),
    ("pyscf.tdscf.rhf", "TDBase"),
    ("pyscf.mp.mp2", "MP2Base"),
    ("pyscf.prop.nmr.rhf", "NMR"),
    ("pyscf.mcscf.mc1step", "CASSCF"),
)
GUESSES = ("pyscf.scf.atom_hf", "pyscf.scf.atom_ks", "pyscf.scf.atom_hf_pp")  # the atoms of an initial guess

_replaced: dict[tuple[type, str], Any] = {}  # PySCF's own values, while the switch is on
_last_runs: "WeakKeyDictionary[Any, LastRun]" = WeakKeyDictionary()
_settings: list[Settings] = []  # empty while it is off
_waiting: list[
    OnImport
] = []  # the switch imports nothing of PySCF's, since a script may yet change its settings


class StartCycle:
    """The default ``diis_start_cycle``: 0 where the switch supplies the mixer, and PySCF's own elsewhere."""

    def __init__(self, usual: int) -> None:
        self._usual = usual

    def __get__(self, mf: Any, cls: Any = None) -> int:
        return 0 if mf is not None and _has_no_mixer(mf) else self._usual


@dataclass(frozen=True)
class LastRun:
    """Stands for ``diis = True``, as any true value does for PySCF, and has the `record` of the last run."""

    record: Record


class DefaultDIIS:
    """The default ``diis``: PySCF's own value, or a `LastRun` once the switch has served the object."""

    def __init__(self, usual: Any) -> None:
        self._usual = usual

    def __get__(self, mf: Any, cls: Any = None) -> Any:
        return self._usual if mf is None else _last_runs.get(mf, self._usual)


def enable(
    *,
    early_stop: bool = True,
    cheap_start: bool = True,
    extrapolate: bool = True,
    stable: bool = False,
    response: bool = True,
    lowest: bool = False,
    follow_diis: bool = False,
) -> AbstractContextManager[Any]:
    """Give every SCF run, Hessian, spectrum and CASSCF in this process what `accelerate` would.

    The options are those of `accelerate`. An object's own ``diis``, ``DIIS``, ``diis_start_cycle`` and other
    settings win. It takes effect at once; used in a ``with`` statement, it is undone at the end of the block.

    Returns
    -------
    context manager
        It restores the state before this call. There is no need to use it.

    Raises
    ------
    TypeError
        If an option is not True or False.

    Examples
    --------
    >>> from pyscf import gto, scf
    >>> with enable():
    ...     mf = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0)).run()
    >>> round(float(mf.e_tot), 6)
    -7.861865
    """
    settings, block = (
        Settings(early_stop, cheap_start, extrapolate, stable, response, lowest, follow_diis),
        ExitStack(),
    )
    if _settings:
        block.callback(_go_back, _settings[-1])
    else:
        base, scanner = scf.hf.SCF, scf.hf.SCF_Scanner
        _replace(base, "DIIS", CROPDIIS)
        _replace(base, "diis", DefaultDIIS(base.diis))
        _replace(base, "diis_start_cycle", StartCycle(base.diis_start_cycle))
        _replace(base, "scf", _lending(base.scf, "scf"))
        _replace(scanner, "__call__", _lending(scanner.__call__, "__call__"))
        for module, name in RESPONSES:
            _waiting.append(OnImport(module, partial(_add_solver, name)))
            _waiting[-1].start()
        block.callback(disable)
    _settings[:] = [settings]
    return block


def disable() -> None:
    """Give PySCF its own defaults and entry points back. Objects that have a mixer of their own keep it, and
    so do the Hessian, excited-state and CASSCF objects that were made meanwhile."""
    _settings.clear()
    _last_runs.clear()
    while _waiting:
        _waiting.pop().cancel()
    while _replaced:
        (cls, name), value = _replaced.popitem()
        setattr(cls, name, value)


def _go_back(settings: Settings) -> None:
    if _settings:  # unless the switch has been turned off meanwhile
        _settings[:] = [settings]


def _replace(cls: type, name: str, value: Any) -> None:
    _replaced[cls, name] = vars(cls)[name]
    setattr(cls, name, value)


def _has_no_mixer(mf: Any) -> bool:
    return (mf.diis is True or isinstance(mf.diis, LastRun)) and mf.DIIS is CROPDIIS


def _lending(original: Callable[..., Any], name: str) -> Callable[..., Any]:
    @wraps(original)
    def entry(mf: Any, *args: Any, **kwargs: Any) -> Any:
        # A subclass that overrides the entry point has begun its work, and must not be called again.
        is_plain = getattr(type(mf), name) is entry and type(mf).__module__ not in GUESSES
        if not (_settings and is_plain and _has_no_mixer(mf)) or hasattr(type(mf), "undo_soscf"):
            return original(mf, *args, **kwargs)
        with _lent(mf):
            return getattr(type(mf), name)(mf, *args, **kwargs)

    return entry


@contextmanager
def _lent(mf: Any) -> Iterator[None]:
    plain, start = type(mf), mf.diis_start_cycle
    mixer = mixer_for(mf)
    with attributes(mf, _crop_settings=_settings[-1], diis=mixer, diis_start_cycle=start):
        try:
            mix_in(mf)
            yield
        finally:
            mf.__class__ = plain
            _last_runs[mf] = LastRun(mixer.record)


def _add_solver(name: str, module: Any) -> None:
    if cls := getattr(module, name, None):
        _replace(cls, "__init__", _with_solver(cls.__init__))


def _with_solver(original: Callable[..., None]) -> Callable[..., None]:
    @wraps(original)
    def __init__(method: Any, *args: Any, **kwargs: Any) -> None:
        original(method, *args, **kwargs)
        mf = vars(method).get("base") or private.reference(method)
        mixin = mixin_for(method) if _settings else None
        if mixin and (mf._crop_settings if isinstance(mf, Accelerated) else _settings[-1]).response:
            mixin.added_to(method)

    return __init__
