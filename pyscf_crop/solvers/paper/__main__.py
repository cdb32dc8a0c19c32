"""Prints the paper's numbers beside those measured, and draws its figures."""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from .problems import Example, large_spd
from .table import table


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m pyscf_crop.solvers.paper", description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("paper-figures"), metavar="DIR", help="default: %(default)s"
    )
    parser.add_argument(
        "--matrix", type=Path, metavar="FILE", help="SPD Matrix Market file, in place of the stand-in"
    )
    parser.add_argument("--no-figures", action="store_true", help="print the table only")
    options = parser.parse_args()
    try:
        spd = large_spd(options.matrix)
        print(table(spd), flush=True)
        if not options.no_figures:
            _draw(spd, options.out)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


def _draw(spd: Example, folder: Path) -> None:
    if not find_spec("matplotlib"):
        print("No figures: install matplotlib for them.")
        return
    from .figures import figures

    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures(spd):
        figure.savefig(folder / f"{name}.png", dpi=100)
    print(f"Figures are in {folder}.")


if __name__ == "__main__":
    sys.exit(main())
