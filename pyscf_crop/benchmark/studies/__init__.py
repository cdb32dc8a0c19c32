"""The studies behind the measured results. ``pyscf-crop-bench --study NAME [ARGUMENTS]`` runs one.

A study is a module of this package with a function ``main``. The others hold problems, molecules, and what
the studies have in `common`.
"""

import inspect
from importlib import import_module

from ..cases import InputError

STUDIES = (
    *("accuracy", "active", "coupled_cluster", "downstream", "excitations", "frequencies", "gradients"),
    "inner_iteration",
    *("missed_roots", "near_roots", "references", "related", "size", "solver_collection", "solvers", "sweep"),
    *("trajectories", "verdicts", "whole_jobs"),
)


def run_study(name: str = "", *arguments: str) -> None:
    """Arguments that are whole numbers are passed as such. ``--help`` prints what the study does."""
    if name not in STUDIES:
        raise InputError(f"unknown study {name!r}; choose from {', '.join(STUDIES)}")
    study = import_module(f"{__name__}.{name}")
    if arguments == ("--help",):
        print(study.__doc__)
        return
    values = [int(argument) if argument.isdecimal() else argument for argument in arguments]
    try:
        inspect.signature(study.main).bind(*values)
    except TypeError as error:
        raise InputError(f"{name}: {error}; see --study {name} --help") from None
    study.main(*values)
