"""CCSD cycles with VectorCROPDIIS beside PySCF's DIIS, at PySCF's default tolerances."""

from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
from pyscf import cc, gto, scf

from ... import VectorCROPDIIS


def pair(a: str, b: str, distance: float) -> str:
    return f"{a} 0 0 0; {b} 0 0 {distance}"


def water(scale: float) -> str:
    return f"O 0 0 0; H 0 {0.757 * scale} {0.587 * scale}; H 0 {-0.757 * scale} {0.587 * scale}"


# name: (atoms, unpaired electrons)
ORDINARY = {
    "NH3": ("N 0 0 .12; H 0 .94 -.27; H .81 -.47 -.27; H -.81 -.47 -.27", 0),
    "CH4": ("C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63", 0),
    "HCN": ("C 0 0 0; N 0 0 1.16; H 0 0 -1.07", 0),
    "H2CO": ("C 0 0 0; O 0 0 1.2; H 0 .94 -.58; H 0 -.94 -.58", 0),
    "F2": (pair("F", "F", 1.41), 0),
    "NO": (pair("N", "O", 1.15), 1),
    "NH": (pair("N", "H", 1.04), 2),
    "HF 1.8": (pair("H", "F", 1.8), 0),
    "N2 1.4": (pair("N", "N", 1.4), 0),
    "F2 1.9": (pair("F", "F", 1.9), 0),
    "LiF 2.5": (pair("Li", "F", 2.5), 0),
    "BH 2.4": (pair("B", "H", 2.4), 0),
    "H2O x1.8": (water(1.8), 0),
    "HCl 2.3": (pair("H", "Cl", 2.3), 0),
    "CO 1.5": (pair("C", "O", 1.5), 0),
    "LiH 3.0": (pair("Li", "H", 3), 0),
}
STRONGLY_CORRELATED = {
    "H2O x2": (water(2), 0),
    "H2O x2.5": (water(2.5), 0),
    "N2 1.6": (pair("N", "N", 1.6), 0),
    "N2 2.0": (pair("N", "N", 2), 0),
    "HF 2.2": (pair("H", "F", 2.2), 0),
    "F2 2.2": (pair("F", "F", 2.2), 0),
    "CO 1.7": (pair("C", "O", 1.7), 0),
    "LiH 4.0": (pair("Li", "H", 4), 0),
    "OH 1.8": (pair("O", "H", 1.8), 1),
    "C2": (pair("C", "C", 1.25), 0),
    "BeO": (pair("Be", "O", 1.33), 0),
    "CN": (pair("C", "N", 1.17), 1),
    "BN": (pair("B", "N", 1.28), 0),
    "MgO": (pair("Mg", "O", 1.75), 0),
}


# name: (atoms at a bond length, unpaired electrons, lengths)
CURVES: dict[str, Any] = {
    "N2": (partial(pair, "N", "N"), 0, (1.1, 1.4, 1.7, 2.0, 2.2)),
    "H2O": (water, 0, (1.0, 1.5, 2.0, 2.5, 3.0)),
    "HF": (partial(pair, "H", "F"), 0, (0.9, 1.4, 2.0, 2.6, 3.2)),
    "F2": (partial(pair, "F", "F"), 0, (1.4, 1.8, 2.2, 2.8)),
    "CO": (partial(pair, "C", "O"), 0, (1.1, 1.4, 1.7, 2.0)),
    "C2": (partial(pair, "C", "C"), 0, (1.25, 1.5, 1.8)),
    "LiH": (partial(pair, "Li", "H"), 0, (1.6, 2.5, 3.5, 5.0)),
    "OH": (partial(pair, "O", "H"), 1, (1.0, 1.4, 1.8, 2.4)),
    "H4": (lambda r: "; ".join(f"H 0 0 {i * r}" for i in range(4)), 0, (1.0, 1.8, 2.6)),
}
ON_CURVES = {
    f"{name} {r}": (atoms(r), spin) for name, (atoms, spin, lengths) in CURVES.items() for r in lengths
}
SETS: dict[str, Any] = {
    "ordinary": ("cc-pvdz", False, ORDINARY),
    "correlated": ("6-31g", False, STRONGLY_CORRELATED),
    "curves-minimal": ("sto-3g", True, ON_CURVES),
    "curves": ("6-31g", False, ON_CURVES),
}
SAME_ROOT = 1e-4  # Eh; at the default tolerances a slowly converging run is up to a tenth of this off


def solve(mf: scf.hf.SCF, mixer: object) -> tuple[bool, int, float]:
    cycles: list[None] = []
    try:
        mycc = cc.CCSD(mf).run(diis=mixer, max_cycle=100, callback=lambda _: cycles.append(None))
    except (ValueError, np.linalg.LinAlgError):  # the amplitudes have overflowed
        return False, len(cycles), np.nan
    return mycc.converged, len(cycles), mycc.e_corr


def main(*names: str) -> None:
    for basis, symmetry, molecules in (SETS[name] for name in names or SETS):
        print(f"\n{basis}: molecule, cycles of DIIS and CROP, energy difference, vectors held")
        ratios, lost, narrow = [], [], 0
        for name, (atoms, spin) in molecules.items():
            mf = scf.HF(gto.M(atom=atoms, spin=spin, basis=basis, symmetry=symmetry, verbose=0)).run()
            mixer = VectorCROPDIIS()
            theirs, ours = solve(mf, True), solve(mf, mixer)
            vectors = mixer.nbytes // mixer.get_vec(0).nbytes if mixer.get_num_vec() else 0
            narrow += vectors <= 6
            if theirs[0] and ours[0] and abs(ours[2] - theirs[2]) < SAME_ROOT:
                ratios.append(ours[1] / theirs[1])
            elif theirs[0]:
                lost.append(name)
            cells = (f"{cycles:>4}{' ' if converged else '!'}" for converged, cycles, _ in (theirs, ours))
            print(f"{name:<9}", *cells, f"{ours[2] - theirs[2]:9.1e} {vectors:3}", flush=True)
        print(
            f"Cycle ratio {geometric_mean(ratios):.3f} over {len(ratios)}, at most {max(ratios):.2f}.",
            end=" ",
        )
        print(f"{narrow} of {len(molecules)} within 6 vectors. Lost: {lost}")
