"""Copies of an SCF object that share nothing which either side can change.

PySCF's ``copy`` shares the grids, the fitting and the solvent, so moving the copy to another geometry moves
those of the original too. Its ``deepcopy`` drops the integrals that a user has supplied, and keeps functions
that still call the original. So the copy is made here by following every reference, whatever its name.
"""

import copy
import dis
import io
import os
import shutil
import tempfile
import threading
from functools import partial
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from pyscf import lib, scf

from . import private
from .overrides import PACKAGES

NEVER_CHANGED = (
    type(None),
    int,
    float,
    complex,
    bytes,
    np.generic,
    ModuleType,
    BuiltinFunctionType,
    np.ufunc,
)
# An array with more elements than this, and than eight matrices of the basis, holds integrals or grid points.
# PySCF replaces those, and never writes into them.
LARGE, MATRICES = 2**15, 8


def independent_copy(mf: Any, classes: dict[type, type] | None = None, **replaced: Any) -> Any:
    """A copy of `mf` that can be run, scanned and reset without any effect on `mf`, and the reverse.

    The `replaced` attributes are not copied, but get the given values. Each of the `classes` takes the place
    of its key, in `mf` and in its wrappers. Large arrays are shared, and the copy cannot write to them.
    It raises NotImplementedError, with the attribute's name, for a part that cannot be copied.
    """
    return Copier(max(LARGE, MATRICES * mf.mol.nao**2), classes or {}, replaced)(mf, "mf")


class OwnFile(str):
    """The name of a temporary file, which is deleted when nothing refers to this name any more."""

    file: Any

    @classmethod
    def copied_from(cls, source: str) -> "OwnFile":
        file = tempfile.NamedTemporaryFile(dir=lib.param.TMPDIR)  # noqa: SIM115
        if os.path.exists(source):
            shutil.copyfile(source, file.name)
        name = cls(file.name)
        name.file = file
        return name

    def __reduce__(self) -> Any:
        return str, (str(self),)


class Copier:
    """Copies each object once, so that the parts of the copy refer to each other as the original's do."""

    def __init__(self, large: int, classes: dict[type, type], replaced: dict[str, Any]) -> None:
        self._large, self._replaced = large, replaced
        self._copies: dict[int, Any] = {id(old): new for old, new in classes.items()}
        self._files: dict[str, OwnFile] = {}

    def __call__(self, value: Any, name: str) -> Any:
        if isinstance(value, (*NEVER_CHANGED, io.IOBase)):  # both write to one log
            return value
        if isinstance(value, str):  # it may name a file that has been copied
            return self._files.get(value, value)
        if id(value) in self._copies:
            return self._copies[id(value)]
        if private.is_screening_data(value):  # it is made again when it is needed
            return None
        if isinstance(value, np.ndarray):
            return self._array(value, name)
        if type(value) in (tuple, set, frozenset):
            return type(value)(self(item, name) for item in value)
        if type(value) is list:
            items = self._copies[id(value)] = []
            items += [self(item, name) for item in value]
            return items
        if type(value) is dict:
            entries = self._copies[id(value)] = {}
            entries |= {key: self(item, name) for key, item in value.items()}
            return entries
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, FunctionType):
            return self._function(value, name)
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__, name), self(value.__self__, name))
        if isinstance(value, partial):
            return partial(self(value.func, name), *self(value.args, name), **self(value.keywords, name))
        if isinstance(value, type(threading.RLock())):  # a molecule has one
            return threading.RLock()
        if private.is_temporary_file(value):
            return self._file(value.name).file
        if _is_plain_instance(value):
            return self._instance(value, name)
        try:
            return copy.deepcopy(value, self._copies)
        except Exception as error:
            raise NotImplementedError(
                f"{name} holds a {type(value).__name__}, which cannot be copied ({error})"
            ) from error

    def _instance(self, value: Any, name: str) -> Any:
        # Its class may hold functions that refer back to it, so it must exist before that is made.
        new = self._copies[id(value)] = object.__new__(type(value))
        object.__setattr__(new, "__class__", self._class(type(value)))
        given = self._replaced if isinstance(value, scf.hf.SCF) else private.fitting_files(value, self._file)
        for key, part in vars(value).items():
            if key not in given:
                vars(new)[key] = self._attribute(value, key, part, f"{name}.{key}")
        vars(new).update(given)
        return new

    def _attribute(self, owner: Any, key: str, value: Any, name: str) -> Any:
        """What cannot be copied is left out if the `owner`'s ``reset`` drops it, to make it again."""
        try:
            return self(value, name)
        except NotImplementedError:
            is_pyscfs = type(owner).__module__.startswith("pyscf.") and hasattr(owner, "reset")
            if is_pyscfs and not isinstance(owner, scf.hf.SCF):  # that would reset the original's parts too
                emptied = lib.view(owner, type(owner))
                emptied.reset()
                if vars(emptied).get(key) is None:
                    return None
            raise

    def _array(self, array: np.ndarray, name: str) -> np.ndarray:
        if array.size > self._large:
            new = array.view()
            new.flags.writeable = False
        else:
            new = array.copy(order="K")
        self._copies[id(array)] = new
        for key, tag in getattr(array, "__dict__", {}).items():
            vars(new)[key] = self(tag, name)
        return new

    def _function(self, function: FunctionType, name: str) -> FunctionType:
        """With copies of the variables that it refers to. In a script, those are its global ones too."""
        cells = function.__closure__ or ()
        used = _global_variables(function)
        if not (cells or used or function.__defaults__):
            return function
        scope = dict(function.__globals__) if used else function.__globals__
        unfilled = [cell for cell in cells if id(cell) not in self._copies]
        closure = tuple(self._copies.setdefault(id(cell), CellType()) for cell in cells)
        new = self._copies[id(function)] = FunctionType(function.__code__, scope, None, None, closure)
        new.__qualname__, new.__module__ = function.__qualname__, function.__module__
        new.__defaults__ = self(function.__defaults__, name)
        new.__kwdefaults__ = self(function.__kwdefaults__, name)
        for cell in unfilled:
            if cell != CellType():  # an empty cell is a variable that has no value yet
                self._copies[id(cell)].cell_contents = self(cell.cell_contents, name)
        scope |= {key: self(scope[key], f"the variable {key} in {name}") for key in used}
        return new

    def _class(self, cls: type) -> type:
        """`cls` itself, unless it or a base is replaced, or has methods that hold a calculation."""
        if id(cls) in self._copies:
            return self._copies[id(cls)]
        bases = tuple(self._class(base) for base in cls.__bases__)
        methods = {key: value for key, value in vars(cls).items() if isinstance(value, FunctionType)}
        new = cls
        if bases != cls.__bases__ or any(map(_holds_a_calculation, methods.values())):
            rest = {key: value for key, value in vars(cls).items() if key not in ("__dict__", "__weakref__")}
            name = cls.__name__
            for old, base in zip(cls.__bases__, bases, strict=True):
                name = name.replace(old.__name__, base.__name__)
            new = self._copies[id(cls)] = type(name, bases, rest | {"__name_mixin__": name})
            for key, method in methods.items():
                setattr(new, key, self._function(method, f"{cls.__name__}.{key}"))
        self._copies[id(cls)] = new
        return new

    def _file(self, path: str) -> OwnFile:
        if path not in self._files:
            self._files[path] = OwnFile.copied_from(path)
        return self._files[path]


def _is_plain_instance(value: Any) -> bool:
    """Whether all its state is in its attributes, and its class has no rule of its own for being copied."""
    cls = type(value)
    if isinstance(value, lib.StreamObject):  # its rule is for pickles, and drops the integrals
        return True
    has_rule = hasattr(cls, "__deepcopy__") or cls.__reduce__ is not object.__reduce__
    return hasattr(value, "__dict__") and cls.__new__ is object.__new__ and not has_rule


def _holds_a_calculation(method: FunctionType) -> bool:
    cells = [cell for cell in method.__closure__ or () if cell != CellType()]
    return any(isinstance(cell.cell_contents, lib.StreamObject) for cell in cells)


def _global_variables(function: FunctionType) -> list[str]:
    """Those that a user's function reads. A library's global variables belong to no calculation."""
    scope = function.__globals__
    if scope.get("__name__", "").partition(".")[0] in PACKAGES:
        return []
    return [name for name in _names(function.__code__) if name in scope and _is_data(scope[name], scope)]


def _names(code: CodeType) -> set[str]:
    loaded = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return loaded.union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _is_data(value: Any, scope: dict[str, Any]) -> bool:
    """Or a function of the same script, which may read further variables."""
    if isinstance(value, FunctionType):
        return value.__globals__ is scope
    return not isinstance(value, ModuleType | type) and (not callable(value) or _is_plain_instance(value))
