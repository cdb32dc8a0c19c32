"""Extended XYZ, PDB, SDF, CIF and POSCAR files, which ASE reads."""

import io
import re
import warnings
from collections import deque
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

from ..cases import InputError
from .structure import MAX_ATOMS, SEVERAL_FRAMES, Structure, open_text, require_few_atoms

FRAME_ENDS = {"proteindatabank": ("END",), "sdf": ("$$$$",)}  # END is also how ENDMDL begins
MAX_LINES = 100 * MAX_ATOMS  # of one frame, with its bonds and remarks
DIMENSIONS: dict[tuple[bool, ...], int] = {
    (False, False, False): 0,
    (True, False, False): 1,
    (True, True, False): 2,
    (True, True, True): 3,
}


def read_with_ase(path: Path, kind: str, frame: int | None) -> Structure:
    with open_text(path) as file:
        frames = _frames(file, kind)
        chosen = list(
            deque(frames, -frame) if frame and frame < 0 else islice(frames, (frame or 1) - 1, frame or 2)
        )
    if frame is None and len(chosen) > 1:
        raise InputError(SEVERAL_FRAMES.format(where=""))
    if not chosen or (frame and frame < 0 and len(chosen) < -frame):
        raise InputError(f"there is no frame {frame}" if frame else "the file has no atoms")
    text = chosen[0]
    structure = parse_with_ase(text, kind)
    if kind == "proteindatabank":  # ASE leaves out the formal charges of both formats
        charges = re.findall(r"^(?:ATOM  |HETATM).{72}(\d)([+-])", text, re.MULTILINE)
        structure.charge = sum(int(sign + size) for size, sign in charges) if charges else None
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
            found: Any = ase.io.read(
                io.BytesIO(text.encode()) if kind == "cif" else io.StringIO(text), ":", kind
            )
    except Exception as error:  # its readers fail in many ways
        raise InputError(f"ASE cannot read it as {kind}: {' '.join(repr(error).split())[:120]}") from None
    if len(found) != 1 or not len(found[0]):
        raise InputError("it must hold one structure" if found and len(found[0]) else "the file has no atoms")
    return _structure(found[0])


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


def _read_molfile_extras(text: str, structure: Structure) -> None:
    if text.splitlines()[1][20:22] == "2D":
        raise InputError("its coordinates are a 2D drawing; give a 3D geometry with its hydrogen atoms")
    charges, radicals = (
        [
            int(value)
            for line in re.findall(rf"^M  {key}(.*)", text, re.MULTILINE)
            for value in line.split()[2::2]
        ]
        for key in ("CHG", "RAD")
    )
    structure.charge = sum(charges) if charges else None
    structure.spin = sum(multiplicity - 1 for multiplicity in radicals if multiplicity) if radicals else None
