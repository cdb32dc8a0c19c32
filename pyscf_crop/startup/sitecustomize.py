"""With this folder on PYTHONPATH, every Python process turns the switch on when it first imports PySCF.

Python runs this module as it starts. It imports nothing heavy, and gives way to any other of its name.
"""

import os
import sys
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import Any

HERE = os.path.dirname(os.path.realpath(__file__))


class Trigger:
    """A finder that calls `enable` once either package has been imported, and then retires."""

    searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in ("pyscf", "pyscf_crop") or self.searching:
            return None
        self.searching = True
        try:
            if find_spec("pyscf_crop") is None:  # it was run from a clone
                sys.path.append(os.path.dirname(os.path.dirname(HERE)))
            spec: Any = find_spec(name)
        finally:
            self.searching = False
        if spec is not None:
            load = spec.loader.exec_module

            def exec_module(module: Any) -> None:
                del spec.loader.exec_module
                sys.meta_path[:] = [finder for finder in sys.meta_path if finder is not self]
                load(module)
                if find_spec("pyscf"):
                    import_module("pyscf_crop").enable()

            spec.loader.exec_module = exec_module
        return spec


def is_a_startup_folder(entry: str) -> bool:
    """This one, or that of another installation."""
    return os.path.realpath(entry).split(os.sep)[-2:] == HERE.split(os.sep)[-2:]


if __name__ == "sitecustomize":
    sys.meta_path.insert(0, Trigger())
    hidden = PathFinder.find_spec(__name__, [entry for entry in sys.path if not is_a_startup_folder(entry)])
    if hidden and hidden.loader:
        sys.modules[__name__] = module_from_spec(hidden)
        hidden.loader.exec_module(sys.modules[__name__])
