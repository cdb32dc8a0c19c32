"""The one place that catches a failing model. Whatever uses the model can go on without it."""

import warnings
from pathlib import Path
from traceback import extract_tb
from typing import Any

from numpy.linalg import LinAlgError

from .. import __version__
from ..compat.private import Missing
from .interface import NotApplicable, OutOfMemory
from .response import enough_memory

SHORT_OF_MEMORY = "CROP has %s response model for lack of memory, and saves less. Set max_memory = %d."
REPORT = (
    "pyscf-crop {version} {doing} without its response model, which failed with {error!r} at {where}. "
    "This is a bug in pyscf-crop: please report it, with your input. The calculation goes on, more slowly."
)
EXPECTED = (NotApplicable, Missing, MemoryError, LinAlgError)


class ModelBugWarning(RuntimeWarning):
    """The model has raised an error of a kind that no input should cause."""


class Guard:
    """A context in which an error ends the use of the model, and not the user's calculation.

    The first error is logged, as "CROP `doing` without the response model", and sets `failed` and `reason`.
    One that is not `EXPECTED` also gives a `ModelBugWarning`. Real builds stay outside, so their errors reach
    the user.
    """

    def __init__(self, mf: Any, log: Any, doing: str) -> None:
        self._max_memory, self._log, self._doing = getattr(mf, "max_memory", 0), log, doing
        self.failed, self.reason = False, ""

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        if not isinstance(error, Exception):
            return False
        self.give_up(error)
        if not isinstance(error, EXPECTED):
            place = extract_tb(traceback)[-1]
            where = f"{Path(place.filename).name}:{place.lineno}"
            message = REPORT.format(version=__version__, doing=self._doing, error=error, where=where)
            warnings.warn(message, ModelBugWarning, stacklevel=2)
        return True

    def give_up(self, error: Exception) -> None:
        if not self.failed:
            reason = error if isinstance(error, NotApplicable | Missing) else f"it failed with {error!r}"
            self.reason = str(reason)
            say = self._log.warn if isinstance(error, Missing) else self._log.info
            if not isinstance(error, EXPECTED):
                say, reason = self._log.warn, f"{reason}. Please report this bug."
            say("CROP %s without the response model: %s", self._doing, reason)
            if isinstance(error, OutOfMemory):
                self.warn_of_memory("no", error.missing)
        self.failed = True

    def warn_of_memory(self, what: str, missing: float) -> None:
        self._log.warn(SHORT_OF_MEMORY, what, enough_memory(self._max_memory, missing))
