"""CCSD cycles with VectorCROPDIIS beside PySCF's DIIS, at PySCF's default tolerances."""

from statistics import geometric_mean

from pyscf import cc, gto, scf

from pyscf_crop import VectorCROPDIIS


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


def solve(mf: scf.hf.SCF, mixer: object, **tolerances: float) -> tuple[bool, int, float]:
    cycles: list[None] = []
    mycc = cc.CCSD(mf).run(diis=mixer, max_cycle=200, callback=lambda _: cycles.append(None), **tolerances)
    return mycc.converged, len(cycles), mycc.e_corr


def main() -> None:
    for basis, molecules in (("cc-pvdz", ORDINARY), ("6-31g", STRONGLY_CORRELATED)):
        print(f"\n{basis}: molecule, cycles of DIIS and CROP, energy difference; the same converged tightly")
        ratios: tuple[list[float], list[float]] = [], []
        for name, (atoms, spin) in molecules.items():
            mf = scf.HF(gto.M(atom=atoms, spin=spin, basis=basis, verbose=0)).run()
            cells = []
            for found, tolerances in zip(
                ratios, ({}, {"conv_tol": 1e-10, "conv_tol_normt": 1e-8}), strict=True
            ):
                theirs, ours = (solve(mf, mixer, **tolerances) for mixer in (True, VectorCROPDIIS()))
                found.append(ours[1] / theirs[1])
                cells += [
                    f"{cycles:>4}{' ' if converged else '!'}" for converged, cycles, _ in (theirs, ours)
                ]
                cells.append(f"{ours[2] - theirs[2]:9.1e}")
            print(f"{name:<9}", *cells, flush=True)
        print("geometric mean of the cycle ratios:", *(f"{geometric_mean(found):.3f}" for found in ratios))


if __name__ == "__main__":
    main()
