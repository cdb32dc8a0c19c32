"""Pickles name the module of each class. These are the modules that earlier releases named."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

PACKAGE = "pyscf_crop"
MOVED = {
    "base": "diis.base",
    "restart": "diis.restart",
    "vector": "diis.vector",
    "scf.loop": "scf.pyscf_loop.runs",
    "scf.mixers": "scf.mixer",
    "scf.diis": "scf.mixer",
    "solvers.subspace": "linalg.subspace",
    "scf.accelerate": "plugin.accelerate",
    "scf.history": "mixing.history",
    "scf.stability": "response.stability",
    "scf.switch": "plugin.switch",
    **dict.fromkeys(("plugin.convergence", "scf.context", "scf.ending", "scf.summary"), "compat.moved"),
    "plugin.trajectory": "scf.solution.trajectory",
    "scf.trajectory": "scf.solution.trajectory",
}


class Retired:
    """Takes the place of each part of a run in progress, in a pickle that release 0.5.0 made during one."""

    rule: Any
    conv_check: Any
    _replaced: Any = None

    def __call__(self, envs: dict[str, Any]) -> None:
        """As the ``post_kernel`` that a mixer had set, it calls the user's own."""
        if self._replaced:
            self._replaced(envs)


Announced = ConvergenceCheck = Ending = ExtraCycle = Tally = Retired


def keep_old_names() -> None:
    """Make each old module importable. The new one is loaded when a name is taken from it."""
    for old, new in MOVED.items():
        module = ModuleType(f"{PACKAGE}.{old}")
        vars(module)["__getattr__"] = partial(_forward, f"{PACKAGE}.{new}")
        sys.modules.setdefault(module.__name__, module)


def _forward(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that walk over all modules ask for these
        raise AttributeError(name)
    return getattr(import_module(module), name)
