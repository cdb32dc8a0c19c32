"""Stability analysis beside PySCF's, case by case.

Usage: python benchmarks/saddles.py SUITE...

The verdicts are compared on the solution of plain accelerate. Then stable=True is checked by PySCF's
analysis, and its builds are set against those of DIIS followed by PySCF's stability loop.
"""

import io
import re
import sys
from collections import Counter

from pyscf import lib

from ... import accelerate, stability
from ..cases import suite
from ..contenders import pyscf_stability
from ..measure import Meter, Result, measure

CLEAR = 0.002  # Eh; a smaller eigenvalue may be a flat direction, or the grid's roughness
AT_LOWEST = 1e-3  # Eh


def pyscf_eigenvalue(mf) -> float:
    """PySCF gives it only in its log."""
    log = lib.logger.Logger(io.StringIO(), lib.logger.INFO)
    pyscf_stability(mf.undo_accelerate(), verbose=log)
    return float(re.search(r"lowest eigs of H = \[?\s*([-+.\de]+)", log.stdout.getvalue())[1])


def compare(case, tally: Counter) -> None:
    def run(stable):
        meter = Meter(Result(case.name, ""), lambda: 0.0)
        return accelerate(meter.counted(case.build()), stable=stable).run(max_cycle=100), meter.builds

    (first, first_builds), (last, builds) = run(False), run(True)
    theirs = measure(case, "cdiis-stability", 1e-9, 100)
    if not first.converged:
        tally["not converged"] += 1
        return print(case.name, "not converged")
    ours, real = stability(first), pyscf_eigenvalue(first)
    moved = last.e_tot < first.e_tot - 1e-7
    final = pyscf_eigenvalue(last) if moved else real
    lowest = min(last.e_tot, case.lowest_known_energy or 0, theirs.energy if theirs.converged else 0)
    found = {
        "saddle": not ours.stable,
        "other verdict": abs(real) > CLEAR and ours.stable != (real > 0),
        "left unstable": final < -CLEAR,
        "above lowest": last.e_tot > lowest + AT_LOWEST,
        "PySCF above lowest": not theirs.converged or theirs.energy > lowest + AT_LOWEST,
        "more than one build to confirm": ours.stable and builds > first_builds + 1,
    }
    tally.update([name for name, true in found.items() if true])
    tally.update({"cases": 1, "builds": builds, "PySCF's builds": theirs.fock_builds})
    numbers = f"{ours.eigenvalue:.4f} (PySCF {real:.4f}) | E {last.e_tot:.8f} | lowest {lowest:.8f}"
    print(
        case.name,
        numbers,
        f"{builds} / {theirs.fock_builds}",
        *filter(found.get, found),
        sep=" | ",
        flush=True,
    )


if __name__ == "__main__":
    tally = Counter()
    for name in sys.argv[1:]:
        for case in suite(name):
            compare(case, tally)
    print(dict(tally))
