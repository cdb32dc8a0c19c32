"""Do related jobs end in related states, and is a state that the user gives kept?

Usage: pyscf-crop-bench --study related [all | even | odd] [ROUTES] [PROCESSES]

ROUTES are from DIIS, CROPDIIS() and accelerate, with commas between them. Each job is run from PySCF's guess,
and then set against six related jobs from that guess:

    order, turned, ghost    its atoms reversed; the molecule turned; a helium ghost 6 ångström away
    displaced, field        every atom moved by about 0.003 ångström; a field of 0.001 au. These are compared
                            with the same job from the first one's density.
    scan                    a scanner's energy after stretching it by 6% in three steps, against a new job

Then DIIS's solution is given as the start: of the same job, the displaced one, the one in a field, and the
scan. Each energy is compared with that of DIIS from the same start, where DIIS converges.
"""

import multiprocessing
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import partial
from time import process_time
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..cases import InputError
from .common import molecule, print_row, stretched
from .sweep import ROUTES

AGREE = 1e-4  # Eh
STRETCHES = (1.02, 1.04, 1.06)
POLYATOMICS = {
    "NO2": "N 0 0 0; O 0 1.1 .46; O 0 -1.1 .46",
    "O3": "O 0 0 0; O 0 1.09 .67; O 0 -1.09 .67",
    "HCO2": "C 0 0 0; H 0 0 -1.09; O 0 1.05 .69; O 0 -1.05 .69",
    "CO2": "C 0 0 0; O 0 0 1.18; O 0 0 -1.18",
    "N3": "N 0 0 0; N 0 0 1.18; N 0 0 -1.18",
    "HCO": "C 0 0 0; O 0 0 1.18; H 0 .92 -.63",
    "HO2": "O 0 0 0; O 0 0 1.33; H 0 .94 -.24",
    "H2O": "O 0 0 0; H 0 .757 .587; H 0 -.757 .587",
    "CH2": "C 0 0 0; H 0 .87 .69; H 0 -.87 .69",
    "CH3O": "C 0 0 0; O 0 0 1.38; H 1.03 0 -.37; H -.515 .892 -.37; H -.515 -.892 -.37",
    "C3H5": "C 0 0 .44; H 0 0 1.53; C 0 1.23 -.2; C 0 -1.23 -.2; H 0 2.16 .36; H 0 -2.16 .36; H 0 1.3 -1.28; "
    "H 0 -1.3 -1.28",
    "C2H2": "C 0 0 .6; C 0 0 -.6; H 0 0 1.66; H 0 0 -1.66",
    "H4": "H 0 0 0; H 0 0 1; H 0 1.05 0; H 0 1.05 1",
    "H6": "H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3; H 0 0 4; H 0 0 5",
    "Li3": "Li 0 0 0; Li 0 1.6 2.25; Li 0 -1.6 2.25",
    "FeF2": "Fe 0 0 0; F 0 0 1.77; F 0 0 -1.77",
    "CoH2": "Co 0 0 0; H 0 1.5 .5; H 0 -1.5 .5",
}
# A diatomic has its two elements and bond length; any other its name and a factor on its size. Then come the
# charge, the unpaired electrons, the method and the functional. The search was developed on the even ones.
JOBS = """
N-N 1.2 1 1 UHF; O-O 1.12 1 1 UHF; F-F 1.32 1 1 UHF; O-O 1.21 0 2 UHF; N-N 1.5 0 0 UHF; F-F 2.0 0 0 UHF
H-H 3.0 0 0 UHF; Li-H 3.2 0 0 UHF; C-C 1.24 0 0 UHF; Li-Li 2.67 0 0 UHF; O-O 1.9 0 2 UHF; B-B 1.6 0 2 UHF
C-N 1.8 0 1 UHF; N-O 1.8 0 1 UHF; C-O 1.9 0 0 UHF; C-F 2.2 0 1 UHF; Be-O 1.9 0 0 UHF; B-N 1.5 0 2 UHF
N-N 2.0 0 0 RHF; C-C 1.5 0 0 RHF; C-N 1.7 0 1 ROHF; N-O 1.6 0 1 ROHF; O-O 1.4 -1 1 ROHF; O-H 1.8 0 1 ROHF
Fe-O 1.62 0 4 UHF; Cr-O 1.62 0 4 UHF; Ti-O 1.62 0 2 UHF; V-O 1.59 0 3 UHF; Co-H 1.53 0 2 UHF
Fe-H 1.6 0 3 UHF; Ni-H 1.47 0 1 UHF; Mn-F 1.84 0 6 UHF; Sc-F 1.8 0 2 ROHF; Ti-H 1.78 0 3 ROHF
NO2 1 0 1 UHF; O3 1 0 0 UHF; HCO2 1 0 1 UHF; CO2 1 1 1 UHF; C3H5 1 0 1 ROHF; N3 1 0 1 UHF
HCO 1.5 0 1 UHF; HO2 1.4 0 1 UHF; H2O 2 0 0 UHF; CH2 1 0 0 UHF; CH3O 1 0 1 UHF; C2H2 1.3 0 0 UHF
H4 1.5 0 0 UHF; H6 2 0 0 UHF; FeF2 1 0 4 UHF; CoH2 1 0 3 UHF
C-C 1.24 0 0 UKS b3lyp; N-N 2.0 0 0 UKS pbe; O-O 1.21 0 0 UKS pbe; F-F 2.2 0 0 UKS pbe0
N-O 1.8 0 1 UKS b3lyp; C-N 1.8 0 1 UKS pbe0; Li-F 3.5 0 0 UKS pbe0; O-H 2.0 0 1 UKS pbe
Ti-O 1.62 0 2 UKS b3lyp; Fe-H 1.6 0 3 UKS pbe0; O3 1.1 0 0 UKS b3lyp; H2O 2 0 0 UKS pbe
HCO 1 0 1 UKS pbe0; Li3 1 0 1 UKS pbe
"""


@dataclass(frozen=True)
class RelatedJobs:
    """One of `JOBS`. It has the basis 3-21G if it has a 3d metal, and else 6-31G."""

    text: str

    @property
    def atoms(self) -> list[tuple[str, np.ndarray]]:
        name, size = self.text.split()[:2]
        return stretched(POLYATOMICS.get(name) or "{} 0 0 0; {} 0 0 1".format(*name.split("-")), float(size))

    def build(self, atoms: Any, field: float = 0.0) -> Any:
        charge, spin, method, *xc = self.text.split()[2:]
        mol = molecule(atoms, basis="6-31g", charge=int(charge), spin=int(spin))
        mol = mol.build(basis="3-21g") if mol.atom_charges().max() > 20 else mol
        mf = getattr(mol, method)().set(chkfile=None, max_cycle=100)
        if xc:
            mf.xc, mf.grids.level = xc[0], 2
        if field:
            h1e = mf.get_hcore() + np.tensordot(field * np.array([2, 3, 6]) / 7, mol.intor("int1e_r"), 1)
            mf.get_hcore = lambda *_: h1e
        return mf

    def variants(self) -> dict[str, Any]:
        """Each makes a new SCF object."""
        symbols, points = [atom[0] for atom in self.atoms], np.array([atom[1] for atom in self.atoms])
        moved = points + np.random.default_rng(0).normal(0, 0.002, points.shape)
        turned = Rotation.from_rotvec([0.4, -0.9, 0.7]).apply(points)
        ghost = ("ghost-He", points[points[:, 1].argmax()] + [0, 6, 0])
        return {
            "same": partial(self.build, self.atoms),
            "order": partial(self.build, self.atoms[::-1]),
            "turned": partial(self.build, list(zip(symbols, turned, strict=True))),
            "ghost": partial(self.build, [*self.atoms, ghost]),
            "displaced": partial(self.build, list(zip(symbols, moved, strict=True))),
            "field": partial(self.build, self.atoms, 1e-3),
        }

    def scan(self, mf: Any) -> Any:
        scanner = mf.as_scanner()
        for factor in STRETCHES:
            scanner(self.build([(symbol, factor * xyz) for symbol, xyz in self.atoms]).mol)
        return scanner

    def differences(self, route: str) -> dict[str, float]:
        """Between related jobs from PySCF's guess. It is NaN if either has not converged."""
        variants, prepare = self.variants(), ROUTES[route]
        first = prepare(variants["same"]()).run()
        dm, energy = first.make_rdm1(), energy_of(first)
        found = {
            name: energy_of(prepare(variants[name]()).run()) - energy for name in ("order", "turned", "ghost")
        }
        for name in ("displaced", "field"):
            found[name] = energy_of(prepare(variants[name]()).run()) - energy_of(
                prepare(variants[name]()).run(dm)
            )
        last = prepare(self.build([(symbol, STRETCHES[-1] * xyz) for symbol, xyz in self.atoms])).run()
        return found | {"scan": energy_of(last) - energy_of(self.scan(first))}

    def given(self, route: str, dm: np.ndarray) -> dict[str, float]:
        """The energies from the start `dm`."""
        variants = self.variants()
        runs = {name: ROUTES[route](variants[name]()).run(dm) for name in ("same", "displaced", "field")}
        found = {f"given {name}": energy_of(mf) for name, mf in runs.items()}
        return found | {"given scan": energy_of(self.scan(runs["same"]))}


def energy_of(mf: Any) -> float:
    return float(mf.e_tot) if mf.converged else np.nan


def all_jobs() -> list[RelatedJobs]:
    return [RelatedJobs(text.strip()) for line in JOBS.strip().splitlines() for text in line.split(";")]


def compare(routes: list[str], job: RelatedJobs) -> dict[str, tuple[dict[str, float], float]]:
    """For each route, the differences that should vanish, and the seconds."""
    warnings.simplefilter("ignore")
    plain, found = job.variants()["same"]().run(), {}
    expected = job.given("DIIS", plain.make_rdm1()) if plain.converged and routes != ["DIIS"] else {}
    for route in routes:
        start = process_time()
        differences = job.differences(route)
        if expected and route != "DIIS":
            ours = job.given(route, plain.make_rdm1())
            differences |= {
                name: ours[name] - energy for name, energy in expected.items() if np.isfinite(energy)
            }
        found[route] = differences, process_time() - start
    return found


def main(half: str = "all", routes: str = "DIIS,CROPDIIS(),accelerate", processes: int = 1) -> None:
    halves = {"all": slice(None), "even": slice(0, None, 2), "odd": slice(1, None, 2)}
    if half not in halves or not set(routes.split(",")) <= set(ROUTES):
        raise InputError(f"related: choose one of {', '.join(halves)}, and routes from {', '.join(ROUTES)}")
    jobs, tallies = all_jobs()[halves[half]], {route: Counter[str]() for route in routes.split(",")}
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        for job, found in zip(jobs, pool.imap(partial(compare, list(tallies)), jobs), strict=True):
            for route, (differences, seconds) in found.items():
                off = {name: value for name, value in differences.items() if not abs(value) < AGREE}
                if off:
                    print_row(
                        job.text, route, *(f"{name} {1e3 * value:.2f} mEh" for name, value in off.items())
                    )
                for name, value in differences.items():
                    kind = "given" if name.startswith("given") else "related"
                    tallies[route].update({kind: 1, f"{kind} agree": name not in off})
                    tallies[route].update({f"{kind} not converged": bool(np.isnan(value))})
                tallies[route]["seconds"] += round(seconds)
    for route, tally in tallies.items():
        print_row(route, *(f"{name} {count}" for name, count in tally.items()))
