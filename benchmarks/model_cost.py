"""The response model's time and memory against one real Fock build, for n-alkanes in def2-SVP.

Usage: python benchmarks/model_cost.py [hf-direct|hf-df|pbe-df|hf-model] CARBONS...

hf-model makes no Fock build: it times the set-up, and the dearest step of a solve.
"""

import gc
import io
import sys
import tracemalloc
from time import perf_counter

from pyscf import dft, gto, scf

from pyscf_crop import CROPDIIS
from pyscf_crop.model.response import ResponseModel
from pyscf_crop.scf.recognise import system_of


def alkane(carbons: int) -> gto.Mole:
    atoms = [("H", (-0.89, -0.2, 0)), ("H", (1.27 * (carbons - 1) + 0.89, 0.2 * (-1) ** carbons, 0))]
    for i in range(carbons):
        x, side = 1.27 * i, (-1) ** i
        atoms += [("C", (x, 0.43 * side, 0)), *(("H", (x, 1.06 * side, z)) for z in (0.89, -0.89))]
    return gto.M(atom=atoms, basis="def2-svp", verbose=0)


def measure(kind: str, carbons: int) -> str:
    mol = alkane(carbons)
    mf = dft.RKS(mol, xc="pbe") if kind.startswith("pbe") else scf.RHF(mol)
    if kind.endswith("-df"):
        mf = mf.density_fit()
    else:
        mf._is_mem_enough = lambda: False
    s, h1e, dm = mf.get_ovlp(), mf.get_hcore(), mf.get_init_guess()
    mixer, fock, seconds = CROPDIIS(), None, []
    mixer.verbose, mixer.stdout = 4, io.StringIO()
    for cycle in range(2):  # the first pays for the set-up, both PySCF's and the model's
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


def model_alone(carbons: int) -> str:
    mf = scf.RHF(alkane(carbons))
    s, h1e = mf.get_ovlp(), mf.get_hcore()
    system = system_of(s, h1e, mf)
    guess, state = system.blocks(mf.get_init_guess()), system.blocks(mf.init_guess_by_1e())
    start = perf_counter()
    model = ResponseModel(mf, system)
    built = perf_counter()
    model.about(guess)(state)
    times = f"set-up {built - start:.1f} s | step {perf_counter() - built:.1f} s"
    return f"hf-model | {mf.mol.nao} | {times} | {model.description}"


if __name__ == "__main__":
    print("method | functions | Fock build/s | first update/s | next update/s | peak/MB | model")
    for count in sys.argv[2:]:
        gc.collect()
        kind, carbons = sys.argv[1], int(count)
        print(model_alone(carbons) if kind == "hf-model" else measure(kind, carbons), flush=True)
