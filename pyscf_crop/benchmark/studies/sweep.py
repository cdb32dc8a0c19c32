"""A differential sweep: random small jobs through PySCF's DIIS, CROPDIIS() and accelerate.

Usage: pyscf-crop-bench --study sweep FIRST_SEED COUNT [PROCESSES]

Each seed draws an atom, radical, ion or stretched bond, and a method, guess and set of options for it.
Every finding is printed with its seed; a COUNT of 1 prints the whole job.
"""

import multiprocessing
import warnings
from collections import Counter
from dataclasses import dataclass, field
from statistics import geometric_mean
from time import process_time
from typing import Any

import numpy as np
from pyscf import dft, gto, qmmm, scf, solvent
from pyscf.data import elements

from ... import CROPDIIS, accelerate
from ...scf.pyscf_loop.occupations import eig_by_irrep
from ..excitation import HOLDING_SHIFT
from ..measure import Meter, Result
from .common import picker, stretched

ROUTES = {"DIIS": lambda mf: mf, "CROPDIIS()": lambda mf: mf.set(diis=CROPDIIS()), "accelerate": accelerate}
# Element symbols, bond length in ångström, unpaired electrons.
DIATOMICS = (
    "H H .74 0, Li H 1.6 0, Be H 1.34 1, B H 1.23 0, C H 1.12 1, N H 1.04 2, O H .97 1, F H .92 0, "
    "C N 1.17 1, N O 1.15 1, C O 1.13 0, N N 1.1 0, O O 1.21 2, F F 1.41 0, Li F 1.56 0, "
    "Cl H 1.27 0, Cl O 1.57 1, Mg O 1.75 0, Si H 1.52 1, Ti H 1.78 3, Cr H 1.66 5, Cu H 1.46 0, "
    "Sc O 1.67 1, B O 1.2 1, S H 1.34 1"
)
POLYATOMICS = (
    ("O 0 0 0; H 0 .757 .587; H 0 -.757 .587", 0),
    ("N 0 0 0; H 0 .8 .63; H 0 -.8 .63", 1),
    ("C 0 0 0; H 0 .99 .42; H 0 -.99 .42", 2),
    ("C 0 0 0; H 1.08 0 0; H -.54 .935307 0; H -.54 -.935307 0", 1),
    ("C 0 0 0; O 0 0 1.18; H 0 .92 -.63", 1),
    ("O 0 0 0; O 0 0 1.33; H 0 .94 -.24", 1),
    ("H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3", 0),
)
FUNCTIONALS = (*[None] * 8, "lda,vwn", "lda,vwn", "pbe", "pbe", "b3lyp", "pbe0", "camb3lyp", "tpss", "r2scan")
ROUGH_FUNCTIONALS = ("scan", "tpss", "tpssh", "m06l", "m062x", "mn15")
LARGE_BASES = ("def2-svpd", "def2-tzvp", "aug-cc-pvdz", "cc-pvtz", "6-311++g**")
S_SHELLS = (2, 3, 3, 4, 11, 12, 19, 20)  # atoms in whose outer region one orbital makes the density
ADD_ONS = ("frac_occ", "mom", "held", "irrep_nelec", "x2c", "pcm", "density_fit", "dynamic_shift", "field")
# Each of these leaves an open shell almost free to turn. Ghost atoms make a counterpoise basis.
SURROUNDINGS = ("ghosts", "weak_field", "charges")
HOLD_A_STATE = ("mom", "held", "irrep_nelec")
SAME_ENERGY = 1e-5  # Eh; the orientation of an open shell on the grid is worth about this much
EQUIVALENT = 1e-4  # Eh; the most that turning an open shell on this coarse grid is worth
SELF_CONSISTENT = 0.01  # largest change of an element of the density, in the Löwdin basis


@dataclass
class RandomJob:
    atom: str
    charge: int
    spin: int
    basis: str
    symmetry: bool
    method: str
    xc: str | None
    settings: dict[str, Any] = field(default_factory=dict)
    smearing: dict[str, Any] | None = None
    add_on: str | None = None
    places: Any = None  # of the ghosts or charges, in ångström; a weak field points to the first

    def build(self) -> Any:
        names = ("atom", "charge", "spin", "basis", "symmetry")
        options = {name: getattr(self, name) for name in names}
        if self.add_on == "ghosts":
            options["atom"] += "; ghost-O {} {} {}; ghost-H {} {} {}".format(*np.ravel(self.places))
        mol = gto.M(verbose=0, **options)
        mf = getattr(dft if self.xc else scf, self.method + ("KS" if self.xc else "HF"))(mol)
        mf.chkfile = None
        if self.xc:
            mf.xc, mf.grids.atom_grid = self.xc, (35, 86)
        if self.smearing:
            mf = scf.addons.smearing(mf, **self.smearing)
        return self._add_on(mf.set(**self.settings))

    def _add_on(self, mf: Any) -> Any:
        match self.add_on:
            case "frac_occ":
                return scf.addons.frac_occ(mf)
            case "dynamic_shift":
                return scf.addons.dynamic_level_shift_(mf, 0.5)
            case "x2c":
                return mf.x2c()
            case "density_fit":
                return mf.density_fit("def2-universal-jkfit")
            case "pcm":
                mf = solvent.PCM(mf)
                mf.with_solvent.lebedev_order = 11
            case "field" | "weak_field":
                field = np.array([0, 0, 0.01]) if self.add_on == "field" else 5e-4 * np.array(self.places[0])
                h1e = mf.get_hcore() + np.tensordot(field, mf.mol.intor("int1e_r"), 1)
                mf.get_hcore = lambda *_: h1e
            case "charges":
                return qmmm.mm_charge(mf, 2 * np.array(self.places), [-0.4, 0.4])
            case "mom" | "held" | "irrep_nelec":
                return self._excited(mf)
        return mf

    def _excited(self, mf: Any) -> Any:
        """The HOMO to LUMO excitation of the Hartree-Fock state, in the alpha spin."""
        ground = scf.UHF(mf.mol).run(chkfile=None)
        occupations, homo = np.array(ground.mo_occ), mf.mol.nelec[0] - 1
        occupations[0, homo : homo + 2] = 0, 1
        mf.init_guess = np.array(ground.make_rdm1(ground.mo_coeff, occupations))
        if self.add_on == "mom":
            return scf.addons.mom_occ(mf, ground.mo_coeff, occupations)
        if self.add_on == "held":
            return mf.set(level_shift=HOLDING_SHIFT, conv_check=False)
        return mf.set(irrep_nelec=ground.get_irrep_nelec(mo_occ=occupations))


def draw(seed: int) -> RandomJob:
    rng = np.random.default_rng(seed)
    pick = picker(rng)
    stretch = pick(1, 1, 1, 1.5, 2.2)
    atoms: list[Any]
    if (kind := rng.random()) < 0.35:
        z = pick(*S_SHELLS) if kind < 0.08 else int(rng.integers(1, 37))
        shells = zip(elements.CONFIGURATION[z], (2, 6, 10, 14), strict=True)
        atoms, spin = [(elements.ELEMENTS[z], 0, 0, 0)], sum(min(n % room, -n % room) for n, room in shells)
    elif kind < 0.75:
        a, b, length, unpaired = pick(*DIATOMICS.split(",")).split()
        atoms, spin = [(a, 0, 0, 0), (b, 0, 0, stretch * float(length))], int(unpaired)
    else:
        text, spin = pick(*POLYATOMICS)
        atoms = [(symbol, *xyz.tolist()) for symbol, xyz in stretched(text, stretch)]
    electrons = sum(gto.charge(atom[0]) for atom in atoms)
    charge = pick(0, 0, 0, 1, -1) if electrons > 2 else 0
    spin = (abs(spin - 1) if charge else spin) * pick(1, 1, 1, -1)
    job = RandomJob(
        "; ".join(" ".join(map(str, atom)) for atom in atoms),
        charge,
        spin,
        pick("sto-3g", "3-21g", "3-21g", "6-31g", "6-31g", "def2-svp"),
        bool(rng.random() < 0.3),
        pick("U", "U", "U", "RO", "RO", "G") if spin else pick("R", "R", "R", "U", "U", "G"),
        pick(*FUNCTIONALS),
        {"init_guess": pick("minao", "minao", "minao", "atom", "huckel", "1e")},
    )
    if job.xc and rng.random() < 0.25:
        job.xc = pick(*ROUGH_FUNCTIONALS)
    if len(atoms) <= 2 and rng.random() < 0.2:
        job.basis = pick(*LARGE_BASES)
    if job.method == "RO" and spin < 0:  # without symmetry, PySCF's own gradient test can never pass
        job.symmetry = True
    if job.method == "G":
        job.xc, job.symmetry = None, False
    if (option := rng.random()) < 0.2 and job.method in ("R", "U"):
        job.smearing = {"sigma": pick(0.003, 0.01, 0.03), "method": pick("fermi", "gauss")}
        job.smearing |= pick({}, {}, {"mu0": -0.2}, {"fix_spin": job.method == "U"})
    elif option > 0.7 and job.method != "G":
        job.add_on = pick(*ADD_ONS)
        job.method = "U" if job.add_on in HOLD_A_STATE else job.method
        job.symmetry = job.add_on == "irrep_nelec" or (job.symmetry and job.add_on not in ("field", "pcm"))
    if (option := rng.random()) < 0.15:
        job.settings["level_shift"] = pick(0.1, 0.3)
    elif option < 0.25:
        job.settings |= pick({"diis_damp": 0.3}, {"damp": 0.5, "diis_start_cycle": 3})
    if rng.random() < 0.15 and not (job.add_on or job.method == "G" or (job.method == "RO" and spin < 0)):
        direction = rng.normal(size=3)
        direction[2] = -abs(direction[2])  # the molecules lie toward positive z
        first = rng.uniform(2.3, 3.5) * direction / np.linalg.norm(direction)
        job.places = np.round([first, first + np.array([0.6, 0.3, -0.7])], 2).tolist()
        job.add_on, job.symmetry = pick(*SURROUNDINGS), False
    return job


@dataclass
class RunOutcome:
    error: str | None = None
    converged: bool = False
    energy: float = np.nan
    builds: int = 0
    seconds: float = 0.0  # of the processor
    rise: float = 0.0  # the most that a cycle's energy lay above an earlier cycle's
    inconsistency: float = 0.0  # how far the density moves when its own Fock matrix is filled
    refill_energy: float = 0.0  # and, if it moves, how much the energy does
    stationary: bool = False  # its occupations are whole, and its real gradient is within the tolerance
    drift: float = 0.0  # from the state asked for: electrons out of place, or the density's squared change


def run(job: RandomJob, route: str) -> RunOutcome:
    outcome = RunOutcome()
    try:
        meter = Meter(Result("", route), lambda: 0.0)
        last: dict[str, Any] = {}
        mf = ROUTES[route](meter.counted(job.build()))
        mf.callback = lambda scope: last.update(mo=scope["mo_coeff"], n=scope["mo_occ"])
        start = process_time()
        mf.kernel()
        outcome.seconds = process_time() - start
        energies = [energy for _, energy in meter.result.trace[1:]]  # the guess's is not variational
        outcome.rise = float(np.max(energies - np.minimum.accumulate(energies), initial=0))
        outcome.builds = meter.builds + meter.result.cheap_builds
        if last and np.size(mf.mo_occ) < np.size(last["n"]):
            # With symmetry, PySCF's ROHF discards partly filled orbitals once its loop has ended.
            mf.mo_coeff, mf.mo_occ = last["mo"], last["n"]
        outcome.converged, outcome.energy = bool(mf.converged), float(getattr(mf, "e_free", None) or mf.e_tot)
        if job.smearing and "mu0" in job.smearing:  # the number of electrons is free, so this is F - mu N
            outcome.energy -= job.smearing["mu0"] * float(np.sum(mf.mo_occ))
        if mf.converged and outcome.builds:  # with one electron, PySCF only diagonalises the core Hamiltonian
            _inspect(job, mf, outcome)
    except Exception as error:
        outcome.error = repr(error)[:100]
    return outcome


def _inspect(job: RandomJob, mf: Any, outcome: RunOutcome) -> None:
    """Fill the result's own Fock matrix; with the level shift, if the user has left that in."""
    s, dm = mf.get_ovlp(), mf.make_rdm1()
    shift = {} if mf.conv_check else {"cycle": 0, "diis": None}
    levels, orbitals = mf.eig(mf.get_fock(dm=dm, **shift), s)
    if job.smearing and mf.mol.groupname in ("Dooh", "Coov") and mf.diis is not True:
        levels, orbitals = eig_by_irrep(mf.get_fock(dm=dm, **shift), mf.check_linear_dependency(s, 0))
    refilled = mf.make_rdm1(orbitals, mf.get_occ(levels, orbitals))
    values, vectors = np.linalg.eigh(s)
    root = vectors * np.sqrt(values) @ vectors.T
    outcome.inconsistency = float(abs(root @ (refilled - dm) @ root).max())
    if outcome.inconsistency > SELF_CONSISTENT:
        gradient = np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ, mf.get_fock(dm=dm)))
        outcome.stationary = bool(not job.smearing and gradient < 3 * np.sqrt(mf.conv_tol))
        outcome.refill_energy = float(abs(mf.energy_tot(refilled) - mf.e_tot))
    if job.add_on == "irrep_nelec":
        found, asked = (np.array(list(n.values())) for n in (mf.get_irrep_nelec(), mf.irrep_nelec))
        outcome.drift = float(abs(found - asked).sum())
    elif job.add_on in HOLD_A_STATE:
        outcome.drift = float((abs(root @ (mf.init_guess - dm) @ root) ** 2).sum())


def findings(ours: RunOutcome, diis: RunOutcome) -> list[str]:
    """What is worse about `ours` than about PySCF's DIIS on the same job."""
    if ours.error or diis.error:
        return [] if diis.error else ["exception"]
    found = []
    if ours.inconsistency > SELF_CONSISTENT:  # whole electrons may move to an equivalent orbital
        equivalent = ours.inconsistency > 0.3 and ours.refill_energy < EQUIVALENT
        found = [
            "equivalent state" if equivalent else "not aufbau" if ours.stationary else "false convergence"
        ]
    if diis.converged and diis.inconsistency <= SELF_CONSISTENT:
        if not ours.converged:
            return ["failure"]
        gap = ours.energy - diis.energy
        found += ["lost state"] * (abs(gap) > 1e-3 and ours.drift > diis.drift + 1)
        found += ["slower"] * (abs(gap) < SAME_ENERGY and ours.builds >= diis.builds + 2)
        found += ["higher"] * (gap > 1e-3 and not ours.drift)
    return found


def is_behind(ours: RunOutcome, accelerated: RunOutcome) -> bool:
    return accelerated.converged and not (ours.converged or ours.error)


def compare(seed: int) -> dict[str, RunOutcome]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {route: run(draw(seed), route) for route in ROUTES}


def summary(route: str, jobs: list[dict[str, RunOutcome]]) -> str:
    tally: Counter[str] = Counter()
    for outcomes in jobs:
        ours, diis = outcomes[route], outcomes["DIIS"]
        tally.update(findings(ours, diis))
        tally["converged"] += ours.converged
        tally["fails where accelerate converges"] += is_behind(ours, outcomes["accelerate"])
        tally["raised"] += bool(ours.error)
        tally["lower"] += ours.converged and diis.converged and ours.energy < diis.energy - 1e-3
        tally["rose by 0.1 Eh"] += ours.rise > 0.1
    pairs = [(outcomes[route], outcomes["DIIS"]) for outcomes in jobs]
    both = [(ours, diis) for ours, diis in pairs if ours.converged and diis.converged and diis.builds]
    builds = geometric_mean([ours.builds / diis.builds for ours, diis in both] or [1])
    seconds = geometric_mean([ours.seconds / diis.seconds for ours, diis in both] or [1])
    rise = max(ours.rise for ours, _ in pairs)
    counts = dict(sorted(tally.items()))
    return f"{route:11} builds {builds:.3f} time {seconds:.2f} largest rise {rise:.2f} Eh {counts}"


def main(first: int, count: int, processes: int = 1) -> None:
    seeds, jobs = range(first, first + count), []
    with multiprocessing.get_context("spawn").Pool(processes, compare, (0,)) as pool:  # a job to warm up
        for seed, outcomes in zip(seeds, pool.imap(compare, seeds), strict=True):
            jobs.append(outcomes)
            diis = outcomes["DIIS"]
            for route, outcome in outcomes.items():
                found = findings(outcome, diis) + ["behind"] * is_behind(outcome, outcomes["accelerate"])
                if (found and route != "DIIS") or count == 1:
                    print(seed, route, *found, draw(seed), f"\n    {outcome}\n    DIIS: {diis}", flush=True)
    for route in ROUTES:
        print(summary(route, jobs))
