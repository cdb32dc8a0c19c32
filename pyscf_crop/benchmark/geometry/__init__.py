"""Reads the user's geometry files."""

from pathlib import Path

from ..cases import InputError
from .formats import read_with_ase
from .structure import Structure
from .xyz import read_xyz

ASE_SUFFIXES = {".pdb": "proteindatabank", ".sdf": "sdf", ".mol": "mol", ".cif": "cif", ".vasp": "vasp"}


def read(path: Path, frame: int | None = None, unit: str | None = None) -> Structure:
    """`frame` counts from 1, or from -1 for the last. `unit` overrides the file's. Errors omit its name."""
    is_poscar = path.suffix.lower() != ".xyz" and any(
        name in path.name.upper() for name in ("POSCAR", "CONTCAR")
    )
    kind = ASE_SUFFIXES.get(path.suffix.lower(), "vasp" if is_poscar else None)
    try:
        if kind is None:
            return read_xyz(path, frame, unit)
        if unit == "bohr":
            raise InputError("--unit is for XYZ files; this format fixes its own")
        return read_with_ase(path, kind, frame)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror or error})") from None
