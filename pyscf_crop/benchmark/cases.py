"""SCF jobs: the built-in suites, and how a job becomes a PySCF object."""

import json
from dataclasses import dataclass
from importlib import resources
from typing import Any

from pyscf import dft, gto, scf

SUITES = ("everyday", "hard", "large", "extra", "no_aufbau")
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
    """`atom` is ``"symbol x y z; ..."``; `lowest_known_energy` is not a proven minimum."""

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

    def build(self) -> Any:
        """A new, silent SCF object that shares nothing with any other."""
        # PySCF gets numbers, never text: its own parser would evaluate text as Python.
        atoms = [(symbol, tuple(map(float, xyz))) for symbol, *xyz in map(str.split, self.atom.split(";"))]
        ecp = self.ecp
        if isinstance(ecp, str):
            ecp = {symbol: ecp for symbol, _ in atoms if gto.basis.load_ecp(ecp, symbol)}
        mol = gto.M(
            atom=atoms,
            unit=self.unit,
            charge=self.charge,
            spin=self.spin,
            basis=self.basis,
            ecp=ecp or {},
            symmetry=self.symmetry,
            verbose=0,
        )
        mf = getattr(dft if self.xc else scf, self.method)(mol)
        if self.xc:
            mf.xc = self.xc
            if self.grid_level is not None:
                mf.grids.level = self.grid_level
        mf.init_guess, mf.chkfile = self.init_guess, None
        return mf.density_fit() if self.density_fit else mf


def suite(name: str) -> list[Case]:
    text = (resources.files(__package__) / "suites" / f"{name}.json").read_text(encoding="utf-8")
    return [Case(**entry) for entry in json.loads(text)]


def quick() -> list[Case]:
    """One small case of each common kind, and two on which PySCF's DIIS fails."""
    return [case for case in suite("everyday") + suite("hard") if case.name in QUICK]
