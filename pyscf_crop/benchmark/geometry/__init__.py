"""Reads the user's geometry files."""

from pathlib import Path

from ...support.text import lines_of
from ..cases import InputError
from .formats import read_with_ase
from .programs import read_input
from .structure import Structure, with_plain_signs
from .xyz import read_xyz

ASE_SUFFIXES = {".pdb": "proteindatabank", ".sdf": "sdf", ".mol": "mol", ".cif": "cif", ".vasp": "vasp"}
PROGRAMS = {
    ".gjf": "Gaussian",
    ".com": "Gaussian",
    ".inp": "ORCA",
    ".tmol": "Turbomole",
    ".coord": "Turbomole",
}
PROGRAMS |= {".mol2": "MOL2"}


def read(path: Path, frame: int | None = None, unit: str | None = None) -> Structure:
    """`frame` counts from 1, or from -1 for the last. `unit` overrides the file's. Errors omit its name."""
    is_poscar = path.suffix.lower() != ".xyz" and any(
        name in path.name.upper() for name in ("POSCAR", "CONTCAR")
    )
    kind = ASE_SUFFIXES.get(path.suffix.lower(), "vasp" if is_poscar else None)
    program = "Turbomole" if path.name == "coord" else PROGRAMS.get(path.suffix.lower())
    try:
        if program and _is_xyz(path):
            program = None
        if (kind or program) and unit == "bohr":
            raise InputError("--unit is for XYZ files; this format fixes its own")
        if program and frame not in (None, 1, -1):
            raise InputError(f"there is no frame {frame}")
        if program:
            structure = read_input(path, program)
        else:
            structure = read_with_ase(path, kind, frame) if kind else read_xyz(path, frame, unit)
        _add_xtb_state(structure, path.parent)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror or error})") from None
    return structure


def _is_xyz(path: Path) -> bool:
    """Whatever its name, by the count of atoms that it begins with."""
    return next(lines_of(path), "").strip().isdecimal()


def _add_xtb_state(structure: Structure, folder: Path) -> None:
    """xtb keeps the charge and the unpaired electrons in two files. The geometry's own come first."""
    for name, field in ((".CHRG", "charge"), (".UHF", "spin")):
        if getattr(structure, field) is None and (folder / name).is_file():
            text = next(lines_of(folder / name), "").strip()[:100]
            try:
                setattr(structure, field, int(with_plain_signs(text)))
            except ValueError:
                raise InputError(f"{name} beside it must hold a whole number, not {text!r}") from None
            structure.notes.append(f"{name} read")
