"""``python -m pyscf_crop script.py [args]`` runs a script with CROP as the default of every SCF."""

import os
import runpy
import sys

import pyscf_crop

USAGE = (
    "usage: python -m pyscf_crop SCRIPT [ARGS...]\nRuns SCRIPT with CROP as the default mixer of every SCF."
)


def main() -> int:
    """The script's own ``sys.exit`` and exceptions pass through, so its exit status is kept."""
    script = sys.argv[1] if len(sys.argv) > 1 else None
    if script in ("-h", "--help"):
        print(USAGE)
        return 0
    if script is None or not os.path.exists(script):
        print(USAGE if script is None else f"error: there is no script {script!r}", file=sys.stderr)
        return 2
    pyscf_crop.enable()
    del sys.argv[0]
    if not getattr(sys.flags, "safe_path", False):
        sys.path[0] = os.path.dirname(os.path.realpath(script))
    runpy.run_path(script, run_name="__main__")
    return 0


if __name__ == "__main__":
    sys.exit(main())
