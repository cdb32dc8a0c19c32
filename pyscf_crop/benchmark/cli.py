"""The command line."""

import argparse
import math
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path

from pyscf import lib

from . import contenders, report, runner
from .cases import SUITES, Case, InputError, quick, suite
from .jobs import JOBS, STATES, with_job
from .molecules import MOLECULAR_BASIS, PERIODIC_BASIS, Chemistry, user_case
from .store import Store
from .studies import STUDIES, run_study


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 0 once every run has a result, converged or not; 2 for bad input; 130 on Ctrl-C."""
    options = _parser().parse_args(argv)
    try:
        if options.study is None:
            _benchmark(options)
        else:
            run_study(*options.study)
    except (InputError, OSError) as error:
        print(f"error: {report.printable(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nInterrupted. Finished runs are saved, and the same command resumes.", file=sys.stderr)
        return 130
    return 0


def _benchmark(options: argparse.Namespace) -> None:
    for name in ("jobs", "max_cycle", "conv_tol", "states"):
        if not 0 < getattr(options, name) < math.inf:
            raise InputError(f"--{name.replace('_', '-')} must be positive, not {getattr(options, name)}")
    labels = contenders.available() if options.mixers == "all" else options.mixers.split(",")
    mixers = list(dict.fromkeys(contenders.canonical(label.strip()) for label in labels))
    if options.frame == 0:
        raise InputError("--frame counts from 1, or from -1 for the last")
    if (
        not 0 < (1 if options.smearing is None else options.smearing) < math.inf
        or min(options.kpts or [1]) < 1
    ):
        raise InputError("--smearing and --kpts must be positive")
    if options.active or options.avas:
        _compare_casscf(options)
        return
    tasks = dict.fromkeys(task.strip() for task in options.task.split(","))
    cases = [with_job(case, task, options.states) for case in _cases(options) for task in tasks]
    if options.dry_run:
        return
    threads = max(1, lib.num_threads() // options.jobs)
    with closing(Store(options.out)) as store:
        settings = {"conv_tol": options.conv_tol, "max_cycle": options.max_cycle, "threads": threads}
        if store.has_from_elsewhere(cases, mixers, settings):
            made_by = ", ".join(f"{name} {version}" for name, version in store.versions.items())
            print(f"Nothing is left to run. These results were made with {report.printable(made_by)}.")
        else:
            store.admit(cases, settings)
            runner.run(store, cases, mixers, options.jobs)
        report.write_csv(store)
        print(report.summary(store, [case.name for case in cases], mixers))
        if find_spec("matplotlib"):
            from .plots import write_plots

            write_plots(store)
        else:
            print("No plots: install matplotlib and repeat the command, which will not run anything again.")
        used = store.settings["threads"]
        print(f"Results are in {report.printable(str(options.out))} ({used} thread(s) a run).")


def _compare_casscf(options: argparse.Namespace) -> None:
    from .studies import active  # it imports PySCF's mcscf, which takes time

    if not options.inputs or set(options.inputs) & set(SUITES):
        raise InputError("--active and --avas are for geometry files; --study active is the suite for CASSCF")
    jobs = [active.users_job(case, options.active, options.avas) for case in _cases(options)]
    if not options.dry_run:
        active.compare(jobs, ["pyscf", "accelerate"])


def _cases(options: argparse.Namespace) -> list[Case]:
    inputs = list(dict.fromkeys(options.inputs))
    paths = [Path(name) for name in inputs if name not in SUITES]
    given = {
        f.name: getattr(options, f.name) for f in fields(Chemistry) if getattr(options, f.name) is not None
    }
    if given and not paths:
        raise InputError(
            f"--{next(iter(given)).replace('_', '-')} is for geometry files; a suite fixes its own"
        )
    cases = [case for name in inputs if name in SUITES for case in suite(name)] if inputs else quick()
    uses = Counter([case.name for case in cases] + [path.stem for path in paths])
    for path in paths:
        if not path.suffix and not path.exists():
            raise InputError(f"{path}: neither a file nor a suite ({', '.join(SUITES)})")
        name = (path.stem if uses[path.stem] == 1 else str(path)) + (
            f"@{options.frame}" if options.frame else ""
        )
        cases.append(
            user_case(path, name, Chemistry(**given), lambda line: print(report.printable(line), flush=True))
        )
    cases = list({case.name: case for case in cases}.values())
    if options.cases is None:
        return cases
    wanted = options.cases.split(",")
    if unknown := set(wanted) - {case.name for case in cases}:
        raise InputError(
            f"no case named {', '.join(sorted(unknown))} in {', '.join(inputs) or 'the default set'}"
        )
    return [case for case in cases if case.name in wanted]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pyscf-crop-bench",
        description="Compare SCF mixers on built-in suites or your own molecules. "
        "Without arguments, a small selection runs in under a minute.",
    )
    add = parser.add_argument
    add("inputs", nargs="*", metavar="SUITE_OR_FILE", help=f"geometry files, or suites: {', '.join(SUITES)}")
    add("--cases", metavar="A,B", help="run only the cases with these names")
    add(
        "--mixers",
        default="cdiis,crop,accelerate",
        metavar="A,B:SPACE",
        help=f"'all', or from: {', '.join(contenders.CONTENDERS)} (default: %(default)s; space 8)",
    )
    add(
        "--task",
        default="energy",
        metavar="A,B",
        help=f"the whole jobs to time, from: {', '.join(JOBS)} (default: %(default)s)",
    )
    add("--states", type=int, default=STATES, metavar="N", help="of a spectrum (default: %(default)s)")
    add("--out", type=Path, default=Path("crop-benchmark"), metavar="DIR", help="default: %(default)s")
    add("--jobs", type=int, default=1, metavar="N", help="runs at a time, which share the threads")
    add("--conv-tol", type=float, default=1e-9, help="PySCF's conv_tol (default: %(default)s)")
    add("--max-cycle", type=int, default=100, help="default: %(default)s")
    add("--study", nargs=argparse.REMAINDER, help=f"NAME [ARGUMENTS]: run one of {', '.join(STUDIES)}")
    add("--dry-run", action="store_true", help="check and describe the files, and run nothing")
    add = parser.add_argument_group(
        "for geometry files (XYZ, MOL2, Gaussian, ORCA, Turbomole; with ASE also extended XYZ, PDB, SDF, "
        "CIF, POSCAR)"
    ).add_argument
    add("--basis", help=f"default: {MOLECULAR_BASIS}, and {PERIODIC_BASIS} for a cell")
    add("--xc", help="functional; Hartree-Fock without it")
    add("--charge", type=int, help="default: the file's, else 0")
    add("--spin", type=int, help="unpaired electrons; default: the file's, else 0")
    add(
        "--restricted",
        action="store_true",
        default=None,
        help="ROHF or ROKS for an open shell, not UHF or UKS",
    )
    add("--init-guess", choices=("minao", "atom", "huckel", "1e"), help="default: minao")
    add("--frame", type=int, metavar="N", help="of a trajectory: 1 is the first, -1 the last")
    add("--unit", type=str.lower, choices=("angstrom", "bohr"), help="default: the file's, else angstrom")
    add("--kpts", type=int, nargs=3, metavar="N", help="k-point mesh of a cell; default: 1 1 1")
    add("--smearing", type=float, metavar="SIGMA", help="width of the Fermi function, in Eh")
    add("--grid-level", type=int, choices=range(10), metavar="0-9", help="default: PySCF's")
    add("--density-fit", action="store_true", default=None)
    group = parser.add_argument_group("to time a CASSCF of a geometry file, beside PySCF's solver")
    add = group.add_mutually_exclusive_group().add_argument
    add("--active", type=int, nargs=2, metavar=("ELECTRONS", "ORBITALS"), help="from the canonical orbitals")
    add("--avas", metavar="A,B", help="labels of atomic orbitals, such as 'C 2pz,O 2pz'")
    return parser
