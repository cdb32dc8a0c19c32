"""The response model's time and memory against one real Fock build, for n-alkanes in def2-SVP.

Usage: python benchmarks/model_cost.py [hf-direct|hf-df|pbe-df] CARBONS... [--first-only]
"""

import gc
import io
import sys
import tracemalloc
from time import perf_counter

from pyscf import dft, gto, scf

from pyscf_crop import CROPDIIS


def alkane(carbons: int) -> gto.Mole:
    atoms = [("H", (-0.89, -0.2, 0)), ("H", (1.27 * (carbons - 1) + 0.89, 0.2 * (-1) ** carbons, 0))]
    for i in range(carbons):
        x, side = 1.27 * i, (-1) ** i
        atoms += [("C", (x, 0.43 * side, 0)), *(("H", (x, 1.06 * side, z)) for z in (0.89, -0.89))]
    return gto.M(atom=atoms, basis="def2-svp", verbose=0)


def measure(kind: str, carbons: int, cycles: int) -> str:
    mol = alkane(carbons)
    mf = dft.RKS(mol, xc="pbe") if kind.startswith("pbe") else scf.RHF(mol)
    if kind.endswith("-df"):
        mf = mf.density_fit()
    else:
        mf._is_mem_enough = lambda: False
    s, h1e, dm = mf.get_ovlp(), mf.get_hcore(), mf.get_init_guess()
    mixer, fock, seconds = CROPDIIS(), None, []
    mixer.verbose, mixer.stdout = 4, io.StringIO()
    for cycle in range(cycles):  # the first pays for the set-up, both PySCF's and the model's
        start = perf_counter()
        vhf = mf.get_veff(mol, dm)
        build = perf_counter() - start
        if not cycle:
            tracemalloc.start()
        start = perf_counter()
        fock = mixer.update(s, dm, h1e + vhf, mf, h1e, vhf, f_prev=fock)
        seconds.append(perf_counter() - start)
        if not cycle:
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        levels, orbitals = mf.eig(fock, s)
        dm = mf.make_rdm1(orbitals, mf.get_occ(levels, orbitals))
    model = mixer.stdout.getvalue().splitlines()[0].partition(": ")[2]
    times = " | ".join(f"{time:.2f}" for time in [build, *seconds])
    return f"{kind} | {mol.nao} | {times} | {peak:.0f} | {model}"


if __name__ == "__main__":
    print("method | functions | Fock build/s | first update/s | next update/s | peak/MB | model")
    for count in filter(str.isdigit, sys.argv[2:]):
        gc.collect()
        print(measure(sys.argv[1], int(count), 1 if "--first-only" in sys.argv else 2), flush=True)
