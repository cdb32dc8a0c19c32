"""The accelerated excited states against dense diagonalisation of ``get_ab()``, on random small cases.

Usage: python benchmarks/missed_roots.py FIRST_SEED COUNT
"""

import sys
from collections import Counter

import numpy as np
from pyscf import gto
from responses import GEOMETRIES, RADICALS

from pyscf_crop import accelerate

MOLECULES = {
    **{
        name: GEOMETRIES[name] for name in ("water", "ammonia", "formaldehyde", "ethylene", "carbon monoxide")
    },
    **{name: GEOMETRIES[name] for name in ("formyl", "amino", "hydroperoxyl")},
    "neon": "Ne 0 0 0",
    "nitrogen": "N 0 0 0; N 0 0 1.1",
    "lithium fluoride": "Li 0 0 0; F 0 0 1.56",
    "methane": "C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63",
    "ammonia and fluorine, apart": GEOMETRIES["ammonia"] + "; F 0 0 6; F 0 0 7.41",
}
FUNCTIONALS = (None, None, None, "lda,vwn", "pbe", "b3lyp", "pbe0", "camb3lyp", "tpssh")
SAME = 1e-6  # Eh


def draw(seed: int):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    name, xc, stretch = pick(*MOLECULES), pick(*FUNCTIONALS), rng.uniform(0.95, 1.1)
    atoms = [(a, stretch * np.array(xyz, float)) for a, *xyz in map(str.split, MOLECULES[name].split(";"))]
    basis = pick("3-21g", "6-31g", "6-31+g", "6-31++g" if "H" in MOLECULES[name] else "6-31+g*")
    mol = gto.M(atom=atoms, basis=basis, spin=int(name in RADICALS), symmetry=pick(True, False), verbose=0)
    mf = accelerate(mol.KS(xc=xc) if xc else mol.HF()).set(chkfile=None)
    if xc:
        mf.grids.atom_grid = (30, 110)
    td = getattr(mf.run(), pick("TDA", "TDDFT" if xc else "TDHF"))()
    return name, td.set(nstates=pick(1, 2, 3, 5, 8, 12), frozen=pick(None, None, None if mol.spin else 1))


def dense_roots(td) -> np.ndarray:
    """All the energies that PySCF does not leave out; NaN if there is an imaginary one."""

    def matrix(blocks):
        if isinstance(blocks, np.ndarray):
            return blocks.reshape(np.prod(blocks.shape[:2]), -1)
        aa, ab, bb = map(matrix, blocks)
        return np.block([[aa, ab], [ab.T, bb]])

    a, b = map(matrix, td.get_ab())
    names = [cls.__name__ for cls in type(td).__mro__]
    if "TDHF" not in names:
        return (values := np.linalg.eigvalsh(a))[values > td.positive_eig_threshold]
    squares = np.sort(np.linalg.eigvals((a - b) @ (a + b)).real)
    if "CasidaTDDFT" in names:
        return np.sqrt(squares[squares > td.positive_eig_threshold])
    return np.sqrt(squares) if squares[0] > 0 else np.full(len(a), np.nan)


def main(first: int, count: int) -> None:
    tally, worst = Counter(), 0.0
    for seed in range(first, first + count):
        name, td = draw(seed)
        levels, filled = np.atleast_2d(td._scf.mo_energy), np.atleast_2d(td._scf.mo_occ) > 0
        has_hole = any(e[n].max() > e[~n].min() for e, n in zip(levels, filled, strict=True))
        if has_hole or np.isnan(expected := dense_roots(td)[: td.nstates]).any():
            tally["with a hole or an imaginary root"] += 1
            continue
        error = abs(td.kernel()[0] - expected).max()
        tally.update({"cases": 1, "not converged": int(not all(td.converged)), "missed": int(error > SAME)})
        worst = max(worst, error)
        if error > SAME or not all(td.converged):
            print(seed, name, type(td).__name__, td.e - expected, td.converged, flush=True)
    print(dict(tally), f"largest error {worst:.0e} Eh")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
