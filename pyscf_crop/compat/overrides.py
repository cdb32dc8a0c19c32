"""The one rule for a user's code: a method that is replaced or relied on is honoured if it is not PySCF's.

Whoever asks here then steps aside, and says so in the log.
"""

import inspect
from collections.abc import Iterator
from typing import Any

PACKAGES = ("pyscf", "pyscf_crop")


def users_method(obj: Any, *names: str) -> str | None:
    """The first of these methods that the user has defined, on `obj` or in one of its classes."""
    for name in names:
        modules = list(defining_modules(obj, name))
        if callable(own := vars(obj).get(name)):
            modules.append(_module_of(own))
        if any(module.partition(".")[0] not in PACKAGES for module in modules):
            return name
    return None


def pyscfs_method(obj: Any, name: str) -> Any:
    """The method as PySCF's own classes define it, without what a subclass or this package adds."""
    functions = (vars(cls)[name] for cls in type(obj).__mro__ if name in vars(cls))
    own = next(f for f in map(inspect.unwrap, functions) if _module_of(f).startswith("pyscf."))
    return own.__get__(obj)


def defining_modules(obj: Any, method: str) -> Iterator[str]:
    """The module of each definition of `method` in the classes of `obj`. A decorator cannot disguise it."""
    for cls in type(obj).__mro__:
        if (function := vars(cls).get(method)) not in (None, NotImplemented):
            yield _module_of(function)


def _module_of(function: Any) -> str:
    function = getattr(function, "__func__", function)
    return getattr(function, "__globals__", {}).get("__name__", "?")
