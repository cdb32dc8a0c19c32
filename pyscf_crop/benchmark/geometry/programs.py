"""Cartesian geometries in the inputs of Gaussian, ORCA and Turbomole, and in MOL2 files."""

import re
from itertools import chain, islice
from pathlib import Path

from pyscf.data import elements, nist

from ...support.text import lines_of
from ..cases import InputError
from .structure import (
    MAX_ATOMS,
    Atom,
    Structure,
    require_few_atoms,
    signed_number,
    with_plain_signs,
)

LONGEST = 1000 * MAX_ATOMS  # characters that are read
CARTESIAN = "only Cartesian coordinates in the file itself are read from {}; give an XYZ file"


def read_input(path: Path, kind: str) -> Structure:
    text = "".join(islice(chain.from_iterable(lines_of(path)), LONGEST + 1))
    if not text.strip():
        raise InputError("the file is empty")
    if len(text) > LONGEST:
        raise InputError(f"it is too large; the benchmark takes at most {MAX_ATOMS} atoms, in 1 MB of text")
    text = "\n".join(line.strip() for line in with_plain_signs(text).splitlines()) + "\n\n"
    structure = READERS[kind](text)
    require_few_atoms(len(structure.atoms))
    if not structure.atoms:
        raise InputError(f"this {kind} file has no atoms")
    return structure


def _gaussian(text: str) -> Structure:
    text = re.sub(r"(?m)^!.*\n| *!.*", "", text)
    found = re.search(r"(?ms)^#(.*?)\n\n.+?\n\n([-+]?\d+)[ ,\t]+(\d+)[^\n]*\n(.*?)\n\n", text)
    if not found:
        raise InputError(CARTESIAN.format("a Gaussian input"))
    route, charge, multiplicity, lines = found.groups()
    unit = _gaussian_unit(route)
    rows = [re.split(r"[\s,]+", re.sub(r"\(.*?\)", "", line)) for line in lines.splitlines()]
    rows = [[row[0], *row[2:]] if len(row) > 4 and row[1] in ("0", "-1") else row for row in rows]  # frozen
    return Structure(_atoms(rows, unit, "a Gaussian input"), int(charge), int(multiplicity) - 1)


def _gaussian_unit(route: str) -> float:
    """In ångström. Its Units keyword takes one option, or several in brackets."""
    found = re.search(r"(?i)\bunits?\b\s*=?\s*(?:\(([^)]*)\)|(\w+))", route)
    options = re.findall(r"\w+", (found[1] or found[2] or "").lower()) if found else []
    for option in options:
        if not option.startswith(("au", "bohr", "ang", "deg", "rad")):
            raise InputError(f"its route has the unknown unit {option[:20]!r}")
    return nist.BOHR if any(option.startswith(("au", "bohr")) for option in options) else 1.0


def _orca(text: str) -> Structure:
    text = re.sub(r"#.*", "", text)
    found = re.search(r"(?ims)^\*\s*xyz\s+([-+]?\d+)\s+(\d+)\s*\n(.*?)\*", text)
    if not found:
        raise InputError(CARTESIAN.format("an ORCA input"))
    unit = nist.BOHR if re.search(r"(?im)^!.*\bbohrs\b|\bunits\s+bohrs", text) else 1.0
    rows = [line.split() for line in found[3].splitlines() if line.strip()]
    return Structure(_atoms(rows, unit, "an ORCA input"), int(found[1]), int(found[2]) - 1)


def _turbomole(text: str) -> Structure:
    found = re.search(r"(?ms)^\$coord([^\n]*)\n(.*?)(?:^\$|\Z)", text)
    if not found or re.search(r"(?m)^\$periodic\s+[1-3]", text):
        raise InputError("only the $coord group of a molecule is read from a Turbomole file")
    rows = [
        [*row[3:4], *row[:3]] for row in map(str.split, found[2].splitlines()) if row and row[0][0] != "#"
    ]
    structure = Structure(_atoms(rows, 1.0 if "angs" in found[1].lower() else nist.BOHR, "a Turbomole file"))
    group = re.search(r"(?ms)^\$eht(.*?)(?:^\$|\Z)", text)
    for key, field in (("charge", "charge"), ("unpaired", "spin")):
        if group and (entry := re.search(rf"(?i){key}\s*=\s*(\S*)", group[1])):
            if not (value := signed_number(key, entry[1])).is_integer():
                raise InputError(f"its {key} of {value:g} is impossible; correct or remove it")
            setattr(structure, field, int(value))
    return structure


def _mol2(text: str) -> Structure:
    blocks = re.findall(r"(?ms)^@<TRIPOS>ATOM\n(.*?)(?=^@|\Z)", text)
    if len(blocks) != 1:
        raise InputError("a MOL2 file must hold one molecule")
    rows = [row for row in map(str.split, blocks[0].splitlines()) if row and row[0][0] != "#"]
    # Force fields have other types than SYBYL's, and their "ca" is carbon.
    if any(len(row) < 6 or not row[5][0].isupper() or row[5][1:2].isupper() for row in rows):
        raise InputError(
            "its MOL2 atom types are not SYBYL's, and so do not fix the elements; give an XYZ file"
        )
    return Structure(_atoms([[row[5].partition(".")[0], *row[2:5]] for row in rows], 1.0, "a MOL2 file"))


def _atoms(rows: list[list[str]], unit: float, source: str) -> list[Atom]:
    atoms = []
    for label, *numbers in rows:
        try:
            x, y, z = (unit * float(number.lower().replace("d", "e")) for number in numbers)
            symbol = (
                elements.ELEMENTS[int(label)] if label.isdecimal() else label.rstrip("0123456789").title()
            )
        except (ValueError, IndexError):
            raise InputError(
                f"{CARTESIAN.format(source)} (it has {' '.join([label, *numbers])[:60]!r})"
            ) from None
        if symbol not in elements.ELEMENTS[1:] or not abs(x) + abs(y) + abs(z) < 1e9:
            raise InputError(
                f"{' '.join([label, *numbers])[:60]!r} in {source} is no element with a position"
            )
        atoms.append((symbol, x, y, z))
    return atoms


READERS = {"Gaussian": _gaussian, "ORCA": _orca, "Turbomole": _turbomole, "MOL2": _mol2}
