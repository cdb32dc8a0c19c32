"""Turns the user's files and options into cases, refusing what could not run."""

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import dft, gto
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from . import geometry
from .cases import Case, InputError
from .geometry.columns import covalent_radius
from .geometry.structure import Atom, Structure

KRYPTON = 36  # beyond it, every family below has a core potential
TOO_CLOSE = 0.1  # ångström; no bond is shorter than 0.7
FARTHEST = 1e6  # ångström; further out, rounding moves an atom by enough to show in the energy
MAX_K_POINTS = 32**3  # each has its own matrices, in every entry of the history
# Families whose core potential is filed under another name than the basis.
ECP_FAMILIES = (
    (r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.*", r"\1"),
    (r"bfdv.z", "bfdpp"),
    (r"(?:aug)?ccp(?:wc)?v(.)zpp", r"ccpv\1zpp"),
    (r"(?:ma)?def2.*", "def2svp"),
)


MOLECULAR_BASIS, PERIODIC_BASIS, PSEUDOPOTENTIAL = "def2-svp", "gth-dzvp-molopt-sr", "gth-pbe"
UNBONDED = 1.6  # times the sum of two covalent radii; ångström and bohr differ by 1.89


@dataclass(frozen=True)
class Chemistry:
    """What the command line says of every file. None leaves it to the file, or to the default."""

    basis: str | None = None
    xc: str | None = None
    charge: int | None = None
    spin: int | None = None
    grid_level: int | None = None
    density_fit: bool = False
    restricted: bool = False
    init_guess: str = "minao"
    frame: int | None = None
    unit: str | None = None
    kpts: list[int] | None = None
    smearing: float | None = None


def user_case(path: Path, name: str, chemistry: Chemistry, say: Callable[[str], Any] = str) -> Case:
    """`say` is told what the job is, and where each part of it came from."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PySCF advertises other packages when a basis is missing
            structure = geometry.read(path, chemistry.frame, chemistry.unit)
            case = _checked_case(structure, name, path.name, chemistry)
            say(_description(case, structure, chemistry))
            return case
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked_case(structure: Structure, name: str, source: str, chemistry: Chemistry) -> Case:
    atoms, periodic = structure.atoms, structure.lattice is not None
    lengths = np.array([*(atom[1:] for atom in atoms), *(structure.lattice or [])])
    if not (abs(lengths) < FARTHEST).all():
        raise InputError(f"it has a coordinate of {abs(lengths).max():g} Å, and the limit is {FARTHEST:g}")
    if chemistry.kpts and (count := math.prod(chemistry.kpts)) > MAX_K_POINTS:
        raise InputError(f"--kpts gives {count} k-points, and the benchmark takes at most {MAX_K_POINTS}")
    if pairs := sorted(KDTree([atom[1:] for atom in atoms]).query_pairs(TOO_CLOSE)):
        raise InputError(f"atoms {pairs[0][0] + 1} and {pairs[0][1] + 1} lie on top of each other")
    if chemistry.kpts and any(n > 1 for n in chemistry.kpts[structure.dimension :]):
        raise InputError("--kpts needs a lattice in each direction that has more than one k-point")
    basis = (PERIODIC_BASIS if periodic else MOLECULAR_BASIS) if chemistry.basis is None else chemistry.basis
    symbols = sorted({atom[0] for atom in atoms})
    ecp = {symbol: found for symbol in symbols if (found := _ecp(basis, symbol, periodic))}
    pseudo = PSEUDOPOTENTIAL if "gth" in basis.lower() else None
    charge, spin, electrons = _state(structure, chemistry, _valence(symbols, ecp, pseudo))
    if chemistry.smearing and chemistry.restricted and spin:
        raise InputError("PySCF has no smearing for restricted open shells; leave out --restricted")
    xc = None if chemistry.xc is None or chemistry.xc.lower() == "hf" else chemistry.xc
    cell = {
        "vectors": structure.lattice,
        "kpts": chemistry.kpts or [1, 1, 1],
        "dimension": structure.dimension,
    }
    case = Case(
        name=name,
        source=source,
        atom="; ".join(" ".join(map(str, atom)) for atom in atoms),
        unit="Angstrom",
        charge=charge,
        spin=spin,
        basis=basis,
        ecp=ecp or None,
        method=(("RO" if chemistry.restricted else "U") if spin else "R") + ("HF" if xc is None else "KS"),
        xc=xc,
        init_guess=chemistry.init_guess,
        grid_level=chemistry.grid_level,
        density_fit=chemistry.density_fit or periodic,  # plane waves would need a cutoff for each element
        cell=cell | {"pseudo": pseudo} if periodic else None,
        smearing=chemistry.smearing,
    )
    if xc is not None:
        _check_functional(case)
    if (electrons + abs(spin)) // 2 > case.build().mol.nao:
        raise InputError(f"impossible charge {charge} and spin {spin}: the basis has too few orbitals")
    return case


def _description(case: Case, structure: Structure, chemistry: Chemistry) -> str:
    def origin(flag: str, *stated: Any) -> str:
        in_file = any(value is not None for value in stated)
        return f"(--{flag})" if getattr(chemistry, flag) is not None else "(file)" if in_file else "(default)"

    counts = Counter(atom[0] for atom in structure.atoms)
    order = sorted(
        counts, key=lambda symbol: ("C" not in counts or symbol not in ("C", "H"), symbol)
    )  # Hill's
    parts = [
        "".join(f"{symbol}{counts[symbol] if counts[symbol] > 1 else ''}" for symbol in order),
        f"charge {case.charge} {origin('charge', structure.charge)}",
        f"{case.spin} unpaired {origin('spin', structure.spin, structure.vague_spin)}",
        f"{case.method}{f' {case.xc}' if case.xc else ''} {origin('xc')}",
        f"{case.basis} {origin('basis')}",
        f"{case.build().mol.nao} functions",
    ]
    if case.cell:
        mesh = "x".join(map(str, case.cell["kpts"]))
        parts.append(
            f"periodic in {structure.dimension} dimension(s) (file), {mesh} k-points {origin('kpts')}"
        )
    elif chemistry.unit is None and not _has_bonds(structure.atoms):
        parts.append("NO ATOMS ARE BONDED: if the lengths are in bohr, give --unit bohr")
    return f"{case.name}: {', '.join(parts + structure.notes)}"


def _has_bonds(atoms: list[Atom]) -> bool:
    radii = np.array([covalent_radius(atom[0]) for atom in atoms])
    first, second = np.triu_indices(len(atoms), 1)
    return len(atoms) == 1 or bool(
        (pdist([atom[1:] for atom in atoms]) < UNBONDED * (radii[first] + radii[second])).any()
    )


def _ecp(basis: str, symbol: str, periodic: bool) -> str | None:
    """The core potential that `basis` expects for this element. Raises if it has no such basis."""
    # PySCF would read a file or a definition here, and evaluate its contents.
    if "\n" in basis or any(os.path.isfile(name) for name in (basis.split("@")[0], basis[3:].split("@")[0])):
        raise InputError(f"the basis must be a name in PySCF's library, not a file or definition: {basis!r}")
    plain = re.sub(r"[-_ ]|@.*", "", basis.lower()).removeprefix("unc")
    if "gth" in plain and not periodic:
        raise InputError(f"basis {basis!r} is for periodic pseudopotential calculations")
    try:
        import_module("pyscf.pbc.gto").basis.load(basis, symbol) if "gth" in plain else gto.format_basis(
            {symbol: basis}
        )
    except Exception:  # a bad name fails in many ways, according to how far it gets
        raise InputError(f"unknown basis {basis!r}, or it has no functions for {symbol}") from None
    if "gth" in plain:
        return None
    family = (match.expand(name) for pattern, name in ECP_FAMILIES if (match := re.fullmatch(pattern, plain)))
    expected = next(family, None)
    name = expected or plain
    with suppress(RuntimeError, OSError, TypeError, KeyError):  # all-electron families have no such entry
        if not os.path.isfile(name) and gto.basis.load_ecp(name, symbol):
            return name
    if expected and gto.charge(symbol) > KRYPTON:
        raise InputError(f"basis {basis!r} expects an ECP for {symbol}, which PySCF's library lacks")
    return None


def _valence(symbols: list[str], ecp: dict[str, str], pseudo: str | None) -> dict[str, int]:
    """The electrons that an atom of each element brings."""
    if pseudo:
        return {
            symbol: sum(import_module("pyscf.pbc.gto").pseudo.load(pseudo, symbol)[0]) for symbol in symbols
        }
    cores = {symbol: gto.basis.load_ecp(name, symbol)[0] for symbol, name in ecp.items()}
    return {symbol: gto.charge(symbol) - cores.get(symbol, 0) for symbol in symbols}


def _state(structure: Structure, chemistry: Chemistry, valence: dict[str, int]) -> tuple[int, int, int]:
    """Charge, unpaired electrons and electrons. A flag overrides the file."""
    charge = next(value for value in (chemistry.charge, structure.charge, 0) if value is not None)
    count = sum(valence[atom[0]] for atom in structure.atoms) - charge
    spin = next((value for value in (chemistry.spin, structure.spin) if value is not None), None)
    if spin is None and (count - (vague := structure.vague_spin or 0)) % 2 and vague:
        raise InputError(f"its spin of {vague:g} may be S or 2S + 1; give the unpaired electrons with --spin")
    spin = int(structure.vague_spin or 0) if spin is None else spin
    is_metal = chemistry.smearing and not spin  # which may share an odd electron between the spins
    if count < max(1, abs(spin)) or ((count - spin) % 2 and not is_metal):
        raise InputError(
            f"impossible charge {charge} and spin {spin} for {count} electrons "
            "(spin is the number of unpaired electrons); set --charge or --spin"
        )
    return charge, spin, count


def _check_functional(case: Case) -> None:
    try:
        exact, terms = dft.libxc.parse_xc(case.xc)
        if not case.xc or not (terms or any(exact)):
            raise KeyError(case.xc)
        mf = case.build()
        dft.numint.NumInt().rsh_and_hybrid_coeff(case.xc)
    except Exception:  # as for the basis
        raise InputError(f"unknown functional {case.xc!r}") from None
    try:
        if hasattr(mf, "do_disp") and mf.do_disp():
            mf.get_dispersion()
    except Exception as error:
        raise InputError(f"functional {case.xc!r} cannot be used: {' '.join(str(error).split())}") from None
