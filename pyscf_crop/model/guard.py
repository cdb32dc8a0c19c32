"""The one place that catches a failing model. Whatever uses the model can go on without it."""

from typing import Any

from ..compat.private import Missing
from .interface import NotApplicable, OutOfMemory
from .response import enough_memory

SHORT_OF_MEMORY = "CROP has %s response model for lack of memory, and saves less. Set max_memory = %d."


class Guard:
    """A context in which any error is the model's: a user's functional, say, can fail on its grid in any way.

    The first error is logged, as "CROP `doing` without the response model", and sets `failed`. Real builds
    stay outside, so that their errors reach the user.
    """

    def __init__(self, mf: Any, log: Any, doing: str) -> None:
        self._max_memory, self._log, self._doing = getattr(mf, "max_memory", 0), log, doing
        self.failed = False

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        if not isinstance(error, Exception):
            return False
        self.give_up(error)
        return True

    def give_up(self, error: Exception) -> None:
        if not self.failed:
            reason = error if isinstance(error, NotApplicable | Missing) else f"it failed with {error!r}"
            say = self._log.warn if isinstance(error, Missing) else self._log.info
            say("CROP %s without the response model: %s", self._doing, reason)
            if isinstance(error, OutOfMemory):
                self.warn_of_memory("no", error.missing)
        self.failed = True

    def warn_of_memory(self, what: str, missing: float) -> None:
        self._log.warn(SHORT_OF_MEMORY, what, enough_memory(self._max_memory, missing))
