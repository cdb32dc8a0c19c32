"""What all mixers share as subclasses of PySCF's DIIS: options, the inherited methods, restart files."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np
from pyscf import lib

from ..linalg.subspace import Subspace
from ..mixing.record import Cycle, Record
from ..support import checks
from . import restart

MixerT = TypeVar("MixerT", bound="Mixer")


def _path(name: str, value: Any) -> str | None:
    if value is not None and not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path or None, not {value!r}")
    return os.fspath(value) if value else None


class Mixer(lib.diis.DIIS):
    """A PySCF DIIS whose history is a `Subspace`, and whose options are checked as they are set."""

    _family: ClassVar[str]  # which mixers can read this one's restart files
    _shown: ClassVar[tuple[str, ...]] = ("space", "min_space", "damp", "safeguard")
    _checks: ClassVar[dict[str, Callable[[str, Any], Any]]] = {
        "space": partial(checks.integer, least=1),
        "min_space": partial(checks.integer, least=0),
        "damp": partial(checks.number, least=0, below=1),
        "safeguard": checks.flag,
        "incore": checks.flag,
        "filename": _path,
        "verbose": lambda name, value: value if value is None else checks.integer(name, value, -1),
        "stdout": lambda _, value: value,
        "record": lambda _, value: value,
    }
    space: int
    min_space: int
    damp: float
    safeguard: bool
    filename: str | None
    verbose: int | None
    stdout: Any
    record: Record

    def __init__(self, dev: Any, filename: Any, **options: Any) -> None:
        if dev is not None and not hasattr(dev, "stdout"):
            raise TypeError(f"the first argument must be a PySCF object, not {dev!r}; give options by name")
        lib.diis.DIIS.__init__(self, None, filename)
        self.verbose = self.stdout = None  # follow the calculation
        for name, value in options.items():
            setattr(self, name, value)
        self._check_spaces()
        self._owner = (0, None) if dev is None else (dev.verbose, dev.stdout)
        self.reset()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._checks:
            value = self._checks[name](name, value)
        elif not name.startswith("_") and not hasattr(type(self), name) and self._is_ours():
            options = ", ".join(sorted(set(self._checks) - {"record"}))
            raise AttributeError(f"{type(self).__name__} has no option {name!r}; it has {options}")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if not isinstance(self.record, Record):  # up to release 0.4.0 it was a plain list
            self.record = Record(self.record)

    def __repr__(self) -> str:
        options = [f"{name}={getattr(self, name)!r}" for name in self._shown]
        options += [f"filename={self.filename!r}"] if self.filename else []
        return f"{type(self).__name__}({', '.join(options)})"

    def reset(self) -> None:
        """Forget the history and the record. PySCF's own loops never need this."""
        self.record = Record()
        self._history = Subspace(0)
        self._restored: restart.State | None = None

    @property
    def nbytes(self) -> int:
        """Size of the vectors that the history holds."""
        return self._history.nbytes

    def get_num_vec(self) -> int:
        """Entries in the history: at most ``space - 1``, since the newest point is the caller's."""
        return len(self._history)

    def get_err_vec(self, idx: int) -> np.ndarray:
        """A copy of the residual of entry `idx`, counted from the oldest."""
        return np.array(self._history.f(idx))

    def get_vec(self, idx: int) -> np.ndarray:
        """A flat copy of the vector (in SCF, the Fock matrix) of entry `idx`, counted from the oldest."""
        return np.array(self._vector(self._history.x(idx)))

    def extrapolate(self, nd: int | None = None) -> np.ndarray:
        """The flat vector mixed from the oldest `nd` entries, by default all. Changes nothing.

        It raises RuntimeError if the history is empty, and ValueError if that has fewer than `nd` entries.
        """
        if not self._history:
            raise RuntimeError("No vector found in DIIS object.")
        count = len(self._history) if nd is None else checks.integer("nd", nd, 1)
        if count > len(self._history):
            raise ValueError(f"nd is {nd}, but the history has {len(self._history)} entries")
        history = self._new_history(count)
        for i in range(count - 1):
            history.push(self._history.x(i), self._history.f(i))
        x, f = self._history.x(count - 1), self._history.f(count - 1)
        return self._vector(history.mix(history.weights(f), x, f)[0])

    def restore(self: MixerT, filename: str | os.PathLike[str], inplace: bool = True) -> MixerT:
        """Load a restart file, so that the next run resumes from it. Returns the mixer.

        With `inplace`, that run goes on saving to the same file. A file that cannot be used raises
        ValueError, here or (if it is from another system) at the run's first update, and is not changed.
        """
        state, history = restart.read(os.fspath(filename), self._family, self._new_history)
        self.reset()
        self._restored, self._history = state, history
        if inplace:
            self.filename = state.path
        return self

    def push_vec(self, x: Any) -> NoReturn:
        raise NotImplementedError(f"{type(self).__name__} stores vector and residual together: call update()")

    push_err_vec = push_vec

    def to_gpu(self, out: Any = None) -> NoReturn:
        raise NotImplementedError(f"{type(self).__name__} has no GPU version")

    def _new_history(self, depth: int, size: int | None = None) -> Subspace:
        """An empty history, for vectors of this `size` or of the present history's."""
        raise NotImplementedError

    def _vector(self, payload: np.ndarray) -> np.ndarray:
        return payload

    def _is_ours(self) -> bool:
        """False for a user's subclass, which may have attributes of its own."""
        return type(self).__module__.startswith("pyscf_crop.")

    def _check_spaces(self) -> None:
        if self.min_space > self.space:
            raise ValueError(f"min_space ({self.min_space}) must not exceed space ({self.space})")

    def _fit(self, history: Subspace) -> None:
        """Hold `history` to `space`, which may have changed since it was made or restored."""
        history.depth = self.space - 1
        history.keep_newest(self.space - 1)

    def _logger(self, owner: Any) -> Any:
        verbose, stdout = self._owner if owner is None else (owner.verbose, owner.stdout)
        stdout = self.stdout or stdout or lib.StreamObject.stdout
        return lib.logger.Logger(stdout, verbose if self.verbose is None else self.verbose)

    def _note(self, log: Any, record: Record, cycle: Cycle) -> None:
        record.append(cycle)
        log.info("%s: %s", type(self).__name__, cycle)
        log.debug("%s weights %s", type(self).__name__, cycle.weights)

    def _file(self, owner: Any) -> str | None:
        return self.filename or _path("diis_file", getattr(owner, "diis_file", None))
