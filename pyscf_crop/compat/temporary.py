"""Setting attributes of PySCF's objects for a while."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def attributes(mf: Any, **values: Any) -> Iterator[None]:
    """Set attributes for a while. Unlike PySCF's ``temporary_env``, this leaves no copy of a class's own."""
    before = {name: vars(mf)[name] for name in values if name in vars(mf)}
    vars(mf).update(values)
    try:
        yield
    finally:
        for name, value in values.items():
            if name in before:
                vars(mf)[name] = before[name]
            elif vars(mf).get(name) is value:
                del vars(mf)[name]
