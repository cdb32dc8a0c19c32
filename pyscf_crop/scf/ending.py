"""How a bare mixer learns that PySCF's loop has ended.

The loop does not tell its mixer. It only calls the SCF object's ``post_kernel``, so that hook is borrowed.
"""

import weakref
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from ..compat import frames


class Ending:
    """Stands in for ``mf.post_kernel`` during one run, and removes itself when it is called.

    It then calls `ended` with the loop's variables, and the hook that it has replaced. If the loop raises an
    error, it is removed once the loop's `token` is gone.
    """

    def __init__(self, mf: Any, token: Any, ended: Callable[[SimpleNamespace], None]) -> None:
        self.remove_from(mf)
        self._replaced, self._mf = vars(mf).get("post_kernel"), weakref.ref(mf)
        self._ended: Callable[[SimpleNamespace], None] | None = ended
        self._token = weakref.ref(token, lambda _: self._retire())
        mf.post_kernel = self

    def __call__(self, envs: dict[str, Any]) -> Any:
        loop, ended = frames.loop_variables(envs), self._ended
        is_own_run = loop.mf is self._mf() and loop.token is self._token()  # and not that of a copy
        self.remove_from(loop.mf)
        if is_own_run and ended:
            ended(loop)
        return loop.mf.post_kernel(envs)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle that is made during the run keeps only the hook that was replaced."""
        return {"_replaced": self._replaced, "_ended": None, "_mf": type(None), "_token": type(None)}

    @staticmethod
    def remove_from(mf: Any) -> None:
        """Give `mf` its own hook back. It may be a copy that was made during a run."""
        if isinstance(ending := vars(mf).get("post_kernel"), Ending):
            del mf.post_kernel
            if ending._replaced is not None:
                mf.post_kernel = ending._replaced

    def _retire(self) -> None:
        self._ended = None
        if (mf := self._mf()) is not None and vars(mf).get("post_kernel") is self:
            self.remove_from(mf)
