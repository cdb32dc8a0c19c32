"""Acting on a module when it is imported, without importing it. PySCF reads its settings at that moment."""

import sys
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any


class OnImport:
    """A finder that calls `action` with the module `name`, as soon as that has been imported."""

    def __init__(self, name: str, action: Callable[[Any], None]) -> None:
        self._name, self._action, self._searching = name, action, False

    def start(self) -> None:
        if self._name in sys.modules:
            self._action(sys.modules[self._name])
        else:
            sys.meta_path.insert(0, self)

    def cancel(self) -> None:
        sys.meta_path[:] = [finder for finder in sys.meta_path if finder is not self]

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != self._name or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = find_spec(name)
        finally:
            self._searching = False
        if spec is None:
            return None
        load = spec.loader.exec_module

        def exec_module(module: Any) -> None:
            del spec.loader.exec_module
            load(module)
            if self in sys.meta_path:
                self.cancel()
                self._action(module)

        spec.loader.exec_module = exec_module
        return spec
