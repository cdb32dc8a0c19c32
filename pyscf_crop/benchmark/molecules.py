"""Turns the user's files and options into cases, refusing what could not run."""

import os
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from pyscf import dft, gto
from scipy.spatial import KDTree

from .cases import Case, InputError
from .xyz import Atom, read_xyz

KRYPTON = 36  # beyond it, every family below has a core potential
TOO_CLOSE = 0.1  # ångström; no bond is shorter than 0.7
# Families whose core potential is filed under another name than the basis.
ECP_FAMILIES = (
    (r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.*", r"\1"),
    (r"bfdv.z", "bfdpp"),
    (r"(?:aug)?ccp(?:wc)?v(.)zpp", r"ccpv\1zpp"),
    (r"(?:ma)?def2.*", "def2svp"),
)


@dataclass(frozen=True)
class Chemistry:
    """What the command line says of every file."""

    basis: str = "def2-svp"
    xc: str | None = None
    charge: int = 0
    spin: int = 0
    grid_level: int | None = None
    density_fit: bool = False


def user_case(path: Path, name: str, chemistry: Chemistry) -> Case:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PySCF advertises other packages when a basis is missing
            return _checked_case(path, name, chemistry)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked_case(path: Path, name: str, chemistry: Chemistry) -> Case:
    atoms = read_xyz(path)
    if pairs := sorted(KDTree([atom[1:] for atom in atoms]).query_pairs(TOO_CLOSE)):
        raise InputError(f"atoms {pairs[0][0] + 1} and {pairs[0][1] + 1} lie on top of each other")
    ecp = {
        symbol: found for symbol in sorted({a[0] for a in atoms}) if (found := _ecp(chemistry.basis, symbol))
    }
    electrons = _electrons(atoms, ecp, chemistry)
    xc = None if chemistry.xc is None or chemistry.xc.lower() == "hf" else chemistry.xc
    case = Case(
        name=name,
        source=path.name,
        atom="; ".join(" ".join(map(str, atom)) for atom in atoms),
        unit="Angstrom",
        ecp=ecp or None,
        method=("U" if chemistry.spin else "R") + ("HF" if xc is None else "KS"),
        **vars(replace(chemistry, xc=xc)),
    )
    if xc is not None:
        _check_functional(case)
    if (electrons + abs(case.spin)) // 2 > case.build().mol.nao:
        raise InputError(
            f"impossible charge {case.charge} and spin {case.spin}: the basis has too few orbitals"
        )
    return case


def _ecp(basis: str, symbol: str) -> str | None:
    """The core potential that `basis` expects for this element. Raises if it has no such basis."""
    # PySCF would read a file or a definition here, and evaluate its contents.
    if "\n" in basis or any(os.path.isfile(name) for name in (basis.split("@")[0], basis[3:].split("@")[0])):
        raise InputError(f"the basis must be a name in PySCF's library, not a file or definition: {basis!r}")
    plain = re.sub(r"[-_ ]|@.*", "", basis.lower()).removeprefix("unc")
    if "gth" in plain:
        raise InputError(f"basis {basis!r} is for periodic pseudopotential calculations")
    try:
        gto.format_basis({symbol: basis})
    except Exception:  # a bad name fails in many ways, according to how far it gets
        raise InputError(f"unknown basis {basis!r}, or it has no functions for {symbol}") from None
    family = (match.expand(name) for pattern, name in ECP_FAMILIES if (match := re.fullmatch(pattern, plain)))
    expected = next(family, None)
    name = expected or plain
    with suppress(RuntimeError, OSError, TypeError, KeyError):  # all-electron families have no such entry
        if not os.path.isfile(name) and gto.basis.load_ecp(name, symbol):
            return name
    if expected and gto.charge(symbol) > KRYPTON:
        raise InputError(f"basis {basis!r} expects an ECP for {symbol}, which PySCF's library lacks")
    return None


def _electrons(atoms: list[Atom], ecp: dict[str, str], chemistry: Chemistry) -> int:
    cores = {symbol: gto.basis.load_ecp(name, symbol)[0] for symbol, name in ecp.items()}
    count = sum(gto.charge(atom[0]) - cores.get(atom[0], 0) for atom in atoms) - chemistry.charge
    if count < max(1, abs(chemistry.spin)) or (count - chemistry.spin) % 2:
        raise InputError(
            f"impossible charge {chemistry.charge} and spin {chemistry.spin} for {count} electrons "
            "(spin is the number of unpaired electrons)"
        )
    return count


def _check_functional(case: Case) -> None:
    try:
        exact, terms = dft.libxc.parse_xc(case.xc)
        if not case.xc or not (terms or any(exact)):
            raise KeyError(case.xc)
        mf = case.build()
        mf._numint.rsh_and_hybrid_coeff(case.xc)
    except Exception:  # as for the basis
        raise InputError(f"unknown functional {case.xc!r}") from None
    try:
        if hasattr(mf, "do_disp") and mf.do_disp():
            mf.get_dispersion()
    except Exception as error:
        raise InputError(f"functional {case.xc!r} cannot be used: {' '.join(str(error).split())}") from None
