"""Extended XYZ, PDB, SDF, CIF and POSCAR files, which ASE reads."""

import io
import re
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...support.text import lines_of
from ..cases import InputError
from .columns import PDB_NAME
from .structure import (
    MAX_ATOMS,
    SEVERAL_FRAMES,
    Structure,
    require_few_atoms,
    signed_number,
    with_plain_signs,
)

FRAME_ENDS = {"proteindatabank": ("END",), "sdf": ("$$$$",)}  # END is also how ENDMDL begins
NAMES = {"proteindatabank": "PDB", "sdf": "SDF", "mol": "MOL", "cif": "CIF", "vasp": "POSCAR"}
NAMES |= {"extxyz": "extended XYZ"}
VALENCES = {"C": 4, "N": 3, "O": 2}
MAX_LINES = 100 * MAX_ATOMS  # of one frame, with its bonds and remarks
DIMENSIONS: dict[tuple[bool, ...], int] = {
    (False, False, False): 0,
    (True, False, False): 1,
    (True, True, False): 2,
    (True, True, True): 3,
}


def read_with_ase(path: Path, kind: str, frame: int | None) -> Structure:
    frames = _frames(lines_of(path), kind)
    chosen = list(
        deque(frames, -frame) if frame and frame < 0 else islice(frames, (frame or 1) - 1, frame or 2)
    )
    if frame is None and len(chosen) > 1:
        raise InputError(SEVERAL_FRAMES.format(where=""))
    if not chosen or (frame and frame < 0 and len(chosen) < -frame):
        raise InputError(f"there is no frame {frame}" if frame else "the file has no atoms")
    text = _one_location(chosen[0]) if kind == "proteindatabank" else chosen[0]
    structure = parse_with_ase(_with_elements(text) if kind == "proteindatabank" else text, kind)
    if text != chosen[0]:
        structure.notes.append("the most occupied alternate locations")
    if kind == "proteindatabank":  # ASE leaves out the formal charges of both formats
        fields = re.findall(r"^(?:ATOM  |HETATM).{72}(\d[+-]|[+-]\d)", with_plain_signs(text), re.MULTILINE)
        structure.charge = round(sum(signed_number("charge", field) for field in fields)) if fields else None
        group = re.search(r"^CRYST1.{49}(.{1,11})", text, re.MULTILINE)
        if structure.lattice and group and group[1].replace(" ", "").strip() not in ("", "P1"):
            raise InputError(
                f"its space group is {group[1].strip()}, and it has only the asymmetric unit; give the whole "
                "cell as a CIF file, or remove the CRYST1 record for the molecule alone"
            )
    elif kind in ("sdf", "mol"):
        _read_molfile_extras(text, structure)
    return structure


def parse_with_ase(text: str, kind: str) -> Structure:
    if not find_spec("ase"):
        raise InputError(f"reading this format ({kind}) needs ASE: pip install ase")
    import ase.io

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if kind == "cif":
                _require_few_sites(text)
            found: Any = ase.io.read(
                io.BytesIO(text.encode()) if kind == "cif" else io.StringIO(text), ":", kind
            )
    except InputError:
        raise
    except Exception:  # its readers fail in many ways, none of which names the cause
        raise InputError(f"it is not a whole, valid {NAMES[kind]} file") from None
    if len(found) != 1 or not len(found[0]):
        raise InputError("it must hold one structure" if found and len(found[0]) else "the file has no atoms")
    return _structure(found[0])


def _require_few_sites(text: str) -> None:
    """ASE compares each atom of a CIF file with every other, which is slow. So they are counted first."""
    from ase.io.cif import parse_cif

    for block in parse_cif(io.BytesIO(text.encode())):
        if block.has_structure():
            sites = block.get_unsymmetrized_structure()
            require_few_atoms(len(sites))
            if sites.cell.rank == 3:
                rotations, shifts = block.get_spacegroup(True).get_op()
                images = sites.get_scaled_positions() @ rotations.swapaxes(1, 2) + shifts[:, None]
                # Images that coincide fall into one box of a fine mesh, whose walls avoid simple fractions.
                boxes = np.floor(100 * images.reshape(-1, 3) + 0.123) % 100
                require_few_atoms(len(np.unique(boxes, axis=0)))


def _structure(atoms: Any) -> Structure:
    require_few_atoms(len(atoms))
    if any(share < 0.99 for site in atoms.info.get("occupancy", {}).values() for share in site.values()):
        raise InputError("some sites are partly occupied; give an ordered cell")
    placeholder = (
        atoms.cell.rank == 3 and atoms.cell.volume < 1.01
    )  # the unit cube of a PDB file with no crystal
    dimension = 0 if placeholder else DIMENSIONS.get(tuple(map(bool, atoms.pbc)))
    if dimension is None or (dimension and atoms.cell.rank < 3):
        raise InputError("a cell needs three lattice vectors, with the periodic ones first")
    real = [(atom.symbol, *map(float, atom.position)) for atom in atoms if atom.symbol != "X"]
    return Structure(real, lattice=atoms.cell[:].tolist() if dimension else None, dimension=dimension)  # type: ignore[arg-type]


def _frames(lines: Iterator[str], kind: str) -> Iterator[str]:
    """The text of each frame that has atoms. A PDB file's CRYST1 record holds for all that follow."""
    frame: list[str] = []
    ends, cell, atoms = FRAME_ENDS.get(kind, ()), "", 0
    is_pdb = kind == "proteindatabank"
    for line in lines:
        if line.startswith(ends):
            if atoms:
                yield cell + "".join(frame)
            frame, atoms = [], 0
        elif is_pdb and line.startswith("CRYST1"):
            cell = line
        else:
            frame.append(line)
            atoms += line.startswith(("ATOM", "HETATM")) if is_pdb else bool(line.strip())
            if len(frame) > MAX_LINES or (is_pdb and atoms > MAX_ATOMS):
                raise InputError(f"it is too large; the benchmark takes at most {MAX_ATOMS} atoms")
    if atoms:
        yield cell + "".join(frame)


def _one_location(text: str) -> str:
    """A PDB frame with, in each residue, only the alternate location that is most occupied."""
    lines, shares = text.splitlines(keepends=True), defaultdict[str, dict[str, float]](dict)

    def is_alternate(line: str) -> bool:
        return line.startswith(("ATOM", "HETATM")) and bool(line[16:17].strip())

    for line in filter(is_alternate, lines):
        share = re.fullmatch(r" *\d*\.\d+ *", line[54:60])
        shares[line[21:27]].setdefault(line[16], float(share[0]) if share else 0.0)
    best = {residue: max(places, key=places.__getitem__) for residue, places in shares.items()}
    return "".join(line for line in lines if not is_alternate(line) or line[16] == best[line[21:27]])


def _with_elements(text: str) -> str:
    """A PDB frame in which every atom has its element column."""
    lines = text.splitlines()
    for number, line in enumerate(lines):
        if line.startswith(("ATOM", "HETATM")) and not line[76:78].strip().isalpha():
            lines[number] = (
                f"{line[:76]:76}{_element_of_name(line[12:16], line[17:20].strip()):>2}{line[78:]}"
            )
    return "\n".join(lines) + "\n"


def _element_of_name(name: str, residue: str) -> str:
    """By the format, the element ends in the name's second column: " CA " is carbon, and "CA  " calcium."""
    if not name[0].isalpha() or not name[1].isalpha():
        return name.strip(" 0123456789")[:1]
    if name[0] == "H" and " " not in name:  # a hydrogen's name of four letters fills the field
        return "H"
    # Many programs start every name in the first column. So two letters are trusted only if no lighter
    # atom is ever named so, or in an ion's own residue.
    if PDB_NAME.fullmatch(name.strip()) and name[:2].upper() != residue[:2].upper():
        raise InputError(
            f"it has no element column, and the atom name {name.strip()!r} does not fix the element"
        )
    return name[:2]


def _charges_in_atom_block(text: str, count: int) -> tuple[list[int], list[int]]:
    """Charges, and radicals' multiplicities. A code c of 1 to 7 is the charge 4 - c, but 4 a doublet."""
    fields = [line[36:39].strip() for line in text.splitlines()[4 : 4 + count]]
    if wrong := [field for field in fields if field not in ("", *"01234567")]:
        raise InputError(f"its atom block has the unknown charge code {wrong[0]!r}")
    codes = [int(field) for field in fields if field not in ("", "0")]
    return [4 - code for code in codes if code != 4], [2 for code in codes if code == 4]


def _lacks_hydrogens(text: str, structure: Structure) -> bool:
    """Whether a molfile with no hydrogen, charge or radical has an atom short of its usual bonds."""
    symbols, lines = [atom[0] for atom in structure.atoms], text.splitlines()
    if "H" in symbols or structure.charge is not None or structure.spin is not None:
        return False
    orders: Counter[int] = Counter()
    for line in lines[4 + len(symbols) :]:
        if bond := re.match(r"([ \d]{2}\d)([ \d]{2}\d)  ([1-4])", line):
            for atom in bond.groups()[:2]:
                orders[int(atom)] += 3 if bond[3] == "4" else 2 * int(bond[3])  # in halves; 4 is aromatic
    return any(orders[i] < 2 * VALENCES.get(symbol, 0) for i, symbol in enumerate(symbols, start=1))


def _read_molfile_extras(text: str, structure: Structure) -> None:
    if text.splitlines()[1][20:22] == "2D":
        raise InputError("its coordinates are a 2D drawing; give a 3D geometry with its hydrogen atoms")
    charges, radicals = (
        [
            round(signed_number("charge", value))
            for line in re.findall(rf"^M  {key}(.*)", text, re.MULTILINE)
            for value in line.split()[2::2]
        ]
        for key in ("CHG", "RAD")
    )
    if not (charges or radicals):  # those lines supersede the atom block
        charges, radicals = _charges_in_atom_block(text, len(structure.atoms))
    structure.charge = sum(charges) if charges else None
    structure.spin = sum(multiplicity - 1 for multiplicity in radicals if multiplicity) if radicals else None
    if _lacks_hydrogens(text, structure):
        structure.notes.append("ITS HYDROGEN ATOMS SEEM TO BE MISSING")
