"""Adding a mixin to the class of an object, and taking it out again.

PySCF's ``set_class`` and ``drop_class`` keep every class that they make, under its name and bases. Wrappers
such as ``dftd3.pyscf.energy`` define a new class for each job, whose methods hold that job. With PySCF's
functions the job would never be freed, and two wrappers with one name would be taken for each other.
"""

from typing import Any
from weakref import WeakValueDictionary

from pyscf import lib

# A class keeps its bases alive, so the id of a base stays valid for as long as its entry is here.
_classes: WeakValueDictionary[tuple[type, int], type] = WeakValueDictionary()


def add_mixin(obj: Any, mixin: Any) -> Any:
    """Put `mixin` before the class of `obj`, unless it is there already. Returns `obj`."""
    if isinstance(obj, mixin):
        return obj
    base = type(obj)
    cls = _classes.get((mixin, id(base)))
    if cls is None:
        name = mixin.__name_mixin__ + getattr(base, "__name_mixin__", base.__name__)
        cls = type(name, (mixin, base), {"__name_mixin__": name, "__module__": base.__module__})
        _classes[mixin, id(base)] = cls
    obj.__class__ = cls
    return obj


def remove_mixin(obj: Any, mixin: type) -> Any:
    """Undo `add_mixin`, if that was the last change of the class. Returns `obj`."""
    if type(obj).__bases__[0] is mixin:
        obj.__class__ = type(obj).__bases__[1]
    return obj


def without_mixin(cls: type, mixin: type) -> Any:
    """`cls` without the `mixin`. None if a subclass with methods of its own has been built on the mixin,
    since those methods call the class that they were written for."""
    if not issubclass(cls, mixin):
        return cls
    for subclass in cls.__mro__:
        is_built_on_it = subclass is not mixin and issubclass(subclass, mixin)
        if is_built_on_it and any(callable(value) for value in vars(subclass).values()):
            return None
    return lib.drop_class(cls, mixin)


def recipe(cls: type, mixin: type) -> tuple[Any, tuple[Any, ...]]:
    """How ``copy`` and ``pickle`` make an empty object of `cls`. A class made here has no importable name."""
    if len(cls.__bases__) == 2 and cls.__bases__[0] is mixin:
        return empty_object, (cls.__bases__[1], mixin)
    return empty_object, (cls,)


def empty_object(cls: Any, mixin: Any = None) -> Any:
    """Pickles name this function."""
    obj = cls.__new__(cls)
    return obj if mixin is None else add_mixin(obj, mixin)
