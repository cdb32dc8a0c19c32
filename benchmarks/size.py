"""Large molecules: whole runs, and the response model's own time and memory against size.

    python benchmarks/size.py run MIXER METHOD MOLECULE...    # as in: run cdiis hf water:25 helix:3 cobalt
    python benchmarks/size.py model MAX_MEMORY WATERS...      # makes no Fock build; draws model-size.png

METHOD is hf or a functional, with -df for density fitting. With one thread the times are those of the
processor, so that a long run can share the machine; with more they are wall times.
"""

import sys
from time import perf_counter, process_time

import compact
from pyscf import lib

from pyscf_crop.benchmark.cases import Case
from pyscf_crop.benchmark.measure import measure

CLOCK = process_time if lib.num_threads() == 1 else perf_counter


class LargeCase(Case):
    def build(self):
        return super().build().set(direct_scf_tol=1e-11)


def case(method: str, molecule: str) -> Case:
    kind, _, count = molecule.partition(":")
    if kind == "cobalt":
        atoms, basis, charge = compact.hexaammine("Co"), "def2-tzvp", 3
    else:
        atoms, basis, charge = (
            {"water": compact.droplet, "helix": compact.helix}[kind](int(count)),
            "def2-svp",
            0,
        )
    text = "; ".join(f"{symbol} {x:.5f} {y:.5f} {z:.5f}" for symbol, (x, y, z) in atoms)
    xc = None if method.startswith("hf") else method.removesuffix("-df")
    options = {"grid_level": 2, "density_fit": method.endswith("-df")}
    return LargeCase(
        molecule, "", text, "Angstrom", charge, 0, basis, None, "RKS" if xc else "RHF", xc, **options
    )


def run(mixer: str, method: str, *molecules: str) -> None:
    for molecule in molecules:
        job = case(method, molecule)
        r = measure(job, mixer, 1e-8, 50, CLOCK)
        outcome = r.error or (
            f"converged {r.converged} | E {r.energy:.8f} | {r.fock_builds} builds | {r.wall_seconds:.1f} s | "
            f"mixer {r.mixer_seconds:.1f} s | model {(r.model_bytes or 0) / 1e6:.0f} MB"
        )
        print(f"{molecule} | {job.build().mol.nao} functions | {method} | {mixer} | {outcome}", flush=True)


if __name__ == "__main__":
    {"run": run}[sys.argv[1]](*sys.argv[2:])
