"""``python -m pyscf_crop script.py [args]`` runs a script with the switch on, in its workers too."""

import os
import runpy
import shlex
import sys

import pyscf_crop

USAGE = """usage: python -m pyscf_crop SCRIPT [ARGS...]
       python -m pyscf_crop -m MODULE [ARGS...]
       eval "$(python -m pyscf_crop --env)"
Runs it as python would, with pyscf_crop.enable() in it and in every Python process that it starts.
--env prints the shell command that does so for any program."""


def main() -> int:
    """The script's own exit status is kept."""
    arguments = sys.argv[1:]
    first = arguments[0] if arguments else None
    folder = os.path.join(os.path.dirname(os.path.abspath(__file__)), "startup")
    path = os.pathsep.join(filter(None, [folder, os.environ.get("PYTHONPATH")]))
    if first in ("-h", "--help", "--env"):
        print(f"export PYTHONPATH={shlex.quote(path)}" if first == "--env" else USAGE)
        return 0
    if first is None or arguments == ["-m"]:
        print(USAGE, file=sys.stderr)
        return 2
    if first != "-m" and not os.path.exists(first):
        print(f"error: there is no script {first!r}", file=sys.stderr)
        return 2
    os.environ["PYTHONPATH"], own = path, sys.orig_argv[1 : -len(arguments)]
    if own[-2:] == ["-m", "pyscf_crop"] and not (sys.flags.ignore_environment or sys.flags.no_site):
        os.execv(sys.executable, [sys.executable, *own[:-2], *arguments])
    _run_here(arguments)
    return 0


def _run_here(arguments: list[str]) -> None:
    """For an interpreter that does not read PYTHONPATH, as under ``python -I``."""
    pyscf_crop.enable()
    if arguments[0] == "-m":
        sys.argv[:] = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
        return
    sys.argv[:] = arguments
    if not getattr(sys.flags, "safe_path", False):
        sys.path[0] = os.path.dirname(os.path.realpath(arguments[0]))
    runpy.run_path(os.path.abspath(arguments[0]), run_name="__main__")


if __name__ == "__main__":
    sys.exit(main())
