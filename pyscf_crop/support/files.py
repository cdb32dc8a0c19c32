"""Saves a file so that a kill leaves the old one or the new, and never half of either."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_LOCK = threading.Lock()  # copies of one calculation share their mixer, and so its file


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[str]:
    """The name of a scratch file, which takes the place of `path` when the block ends without an error.

    It carries the package's name, so it is no file of the user's, and the next save reuses what a kill left.
    """
    folder, name = os.path.split(os.path.realpath(path))
    scratch = os.path.join(folder, f".{name}.pyscf-crop")
    with _LOCK:
        try:
            yield scratch
            with open(scratch, "r+b") as raw:
                os.fsync(raw.fileno())
            os.replace(scratch, os.path.join(folder, name))
        finally:
            with suppress(OSError):
                os.remove(scratch)
