"""SCF jobs: the built-in suites, and how a job becomes a PySCF object."""

import json
from dataclasses import dataclass, replace
from importlib import import_module, resources
from typing import Any

from pyscf import dft, gto, scf

from .excitation import Excitation

SUITES = (
    "everyday",
    "hard",
    "large",
    "extra",
    "no_aufbau",
    "solids",
    "spinors",
    "saddles",
    "metals",
    "complexes",
    "production",
    "states",
    "landscapes",
    "atoms",
    "excited",
)
QUICK = (
    "h2co_pbe",
    "hcooh_b3lyp",
    "cof2_hf",
    "ch3_b3lyp",
    "o2_hf",
    "nexe_ecp_core_guess",
    "hooo_radical_uhf",
)


class InputError(Exception):
    """Something the user can put right. The message is one line."""


@dataclass(frozen=True)
class Case:
    """`atom` is ``"symbol x y z; ..."``; `lowest_known_energy` is not a proven minimum.

    `cell` has the fields of `solids.Lattice`. `smearing` is the width of a Fermi function, in Eh.
    `spin_orbit` is "x2c" or "ecp". `job` is one of `jobs.JOBS`, and `states` is for a spectrum.
    `dielectric` is the dielectric constant of a solvent, in PySCF's PCM.
    `excitation` has the fields of `excitation.Excitation`; `charge` and `spin` are then the excited state's.
    """

    name: str
    source: str
    atom: str
    unit: str
    charge: int
    spin: int
    basis: str | dict[str, str]
    ecp: str | dict[str, str] | None
    method: str
    xc: str | None
    symmetry: bool = False
    init_guess: str = "minao"
    grid_level: int | None = None
    density_fit: bool = False
    lowest_known_energy: float | None = None
    cell: dict[str, Any] | None = None
    smearing: float | None = None
    spin_orbit: str | None = None
    job: str = "energy"
    states: int | None = None
    dielectric: float | None = None
    excitation: dict[str, Any] | None = None

    def build(self) -> Any:
        """A new, silent SCF object that shares nothing with any other."""
        # PySCF gets numbers, never text: its own parser would evaluate text as Python.
        atoms = [(symbol, tuple(map(float, xyz))) for symbol, *xyz in map(str.split, self.atom.split(";"))]
        ecp = self.ecp
        if isinstance(ecp, str):
            ecp = {symbol: ecp for symbol, _ in atoms if gto.basis.load_ecp(ecp, symbol)}
        options = {name: getattr(self, name) for name in ("unit", "charge", "spin", "basis")}
        options |= {"atom": atoms, "ecp": ecp or {}, "verbose": 0}
        if self.cell is None:
            odd = self.smearing and not self.spin  # an odd electron is then shared between the spins
            mol = gto.M(symmetry=self.symmetry, **options | ({"spin": None} if odd else {}))
            mf = getattr(dft if self.xc else scf, self.method)(mol)
        else:
            from .solids import Lattice  # spares molecules the import of pyscf.pbc

            mf = Lattice(**self.cell).build(self, options)
        mf.chkfile = None
        mf.init_guess = self.init_guess if isinstance(mf.init_guess, str) else mf.init_guess
        if self.xc:
            mf.xc = self.xc
            if self.grid_level is not None:
                mf.grids.level = self.grid_level
        if self.density_fit and self.cell is None:
            mf = mf.density_fit()
        if self.dielectric:
            mf = mf.PCM()
            mf.with_solvent.eps = self.dielectric
        if self.spin_orbit:
            mf = mf.x2c1e() if self.spin_orbit == "x2c" else mf.set(with_soc=True)
        if self.excitation:
            excitation = Excitation(**self.excitation)
            closed_shell: dict[str, Any] = {
                "charge": self.charge - excitation.charge,
                "spin": 0,
                "excitation": None,
            }
            ground = replace(self, method="RKS" if self.xc else "RHF", **closed_shell).build().run()
            return excitation.applied_to(mf, ground)
        if not self.smearing:
            return mf
        addons = import_module("pyscf.pbc.scf.addons") if self.cell else scf.addons
        return addons.smearing(mf, sigma=self.smearing)


def suite(name: str) -> list[Case]:
    text = (resources.files(__package__) / "suites" / f"{name}.json").read_text(encoding="utf-8")
    return [Case(**entry) for entry in json.loads(text)]


def quick() -> list[Case]:
    """One small case of each common kind, and two on which PySCF's DIIS fails."""
    return [case for case in suite("everyday") + suite("hard") if case.name in QUICK]
