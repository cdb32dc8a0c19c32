"""XYZ files, as editors and other programs save them. Only the frame that is asked for is held in memory."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from pyscf.data.nist import BOHR

from ...support.text import lines_of
from ..cases import InputError
from .columns import WHOLE, Row, atoms_of, is_atom_line
from .formats import parse_with_ase
from .structure import (
    SEVERAL_FRAMES,
    Structure,
    require_few_atoms,
    signed_number,
    with_plain_signs,
)

Lines = Iterator[tuple[int, str]]

TRAILER = 50  # lines after the atoms that are searched for another frame, or for a charge
# This is read as a number, or refused. U+FFFD is what a dash in a Windows code page becomes.
ASSIGNED = r"""\s*[=:][ \t]*["'(\[]?((?:[+-] ?|\ufffd)?[\d+.-][^\s,;"')\]]*)"""
ALONE = r"""\s*"?([+-]?\d+(?:\.\d*)?[+-]?)"?(?![\w.+-])"""
VALUE = f"(?:{ASSIGNED}|{ALONE})"
KEYS = {
    "charge": r"(?:total_|net_)?charge|chrg",
    "multiplicity": r"(?:spin[_ ])?multiplicity|mult",
    "unpaired": r"unpaired(?:_electrons)?|uhf(?=\s*=)|(?<=\$)spin",
    "spin": r"(?<!\$)spin",
}
LARGEST = 16  # charge or multiplicity that two bare numbers on the comment line are taken for
PLAIN_COLUMNS = re.compile(r"""properties\s*=\s*["']?species:S:1:pos:R:3""", re.IGNORECASE)


@dataclass
class Frame:
    """`header` is what follows the atom count. Tinker's files have no `comment` line."""

    header: str
    comment: str
    lines: list[tuple[int, str]]
    trailer: str = ""


def read_xyz(path: Path, frame: int | None, unit: str | None) -> Structure:
    return _structure(_choose(enumerate(lines_of(path), start=1), frame), unit)


def _structure(chosen: Frame, unit: str | None) -> Structure:
    comment, stated = chosen.comment, _stated_unit(chosen) if unit is None else None
    scale = BOHR if (unit or stated) == "bohr" else 1.0
    extended = re.search(r"\b(lattice|properties)\s*=", comment, re.IGNORECASE)
    isolated = "lattice" not in comment.lower() or re.search(r"""pbc\s*=\s*["']F F F""", comment)
    if extended and not (isolated and PLAIN_COLUMNS.search(comment)):
        structure = parse_with_ase(
            f"{len(chosen.lines)}\n{comment}\n" + "".join(line for _, line in chosen.lines), "extxyz"
        )
        structure.atoms = [(symbol, scale * x, scale * y, scale * z) for symbol, x, y, z in structure.atoms]
        structure.lattice = structure.lattice and [[scale * x for x in row] for row in structure.lattice]
    else:
        rows: list[Row] = [(number, line.rstrip("\x1a").split()) for number, line in chosen.lines]
        atoms = atoms_of([(number, fields[:4]) for number, fields in rows] if extended else rows, scale)
        structure = Structure([atom for atom in atoms if atom[0] != "X"])
    if not structure.atoms:
        raise InputError("the file has no atoms")
    if dummies := len(chosen.lines) - len(structure.atoms):
        structure.notes.append(f"{dummies} dummy atom(s) left out")
    if scale != 1:
        structure.notes.append(f"lengths in bohr ({'--unit' if unit else 'file'})")
    _read_state(chosen, structure)
    return structure


def _choose(lines: Lines, frame: int | None) -> Frame:
    kept: deque[Frame] = deque(maxlen=-frame if frame and frame < 0 else 1)
    start, count = next((pair for pair in lines if pair[1].strip("\x1a \t\r\n")), None), 0
    if start is None:
        raise InputError("the file is empty")
    while start is not None:
        kept.append(_frame(start, lines))
        count, start = count + 1, _next_start(kept[-1], lines)
        if start is not None and frame is None:
            raise InputError(SEVERAL_FRAMES.format(where=f" (another begins on line {start[0]})"))
        if count == frame:
            break
    if count < abs(frame or 1):
        raise InputError(f"there is no frame {frame}; the file has {count}")
    return kept[0]


def _frame(start: tuple[int, str], lines: Lines) -> Frame:
    first, *header = start[1].lstrip("\ufeff").split() or [""]
    if not WHOLE.fullmatch(first) or not (count := int(first)):
        raise InputError(f"line {start[0]} should give the atom count, but reads {start[1].strip()[:40]!r}")
    require_few_atoms(count)
    second = next(lines, (0, ""))
    fields = second[1].split()
    is_tinker = len(fields) > 5 and fields[0] == "1" and fields[1][0].isalpha() and is_atom_line(fields[1:])
    rows = list(islice((pair for pair in chain([second] * is_tinker, lines) if not pair[1].isspace()), count))
    if len(rows) < count:
        raise InputError(f"the atom count is {count}, but {len(rows)} lines follow the comment line")
    return Frame(" ".join(header), "" if is_tinker else second[1].strip(), rows)


def _next_start(frame: Frame, lines: Lines) -> tuple[int, str] | None:
    """The first line of the next frame. What comes before it is this frame's trailer."""
    for number, line in islice((pair for pair in lines if not pair[1].isspace()), TRAILER):
        fields = line.split()
        if fields[0].lower() in ("tv", "vec1"):
            raise InputError(
                f"line {number} gives a lattice vector; give a crystal as extended XYZ, CIF or POSCAR"
            )
        if not frame.trailer and is_atom_line(fields):
            raise InputError(f"the atom count is {len(frame.lines)}, but line {number} has a further atom")
        if fields[0] == str(len(frame.lines)) or (len(fields) == 1 and WHOLE.fullmatch(fields[0])):
            return number, line
        frame.trailer += line
    return None


def _stated_unit(frame: Frame) -> str | None:
    text = f"{frame.header} {frame.comment}".lower()
    spelt_out = r"(?:units?\s*[=:]|coordinates in)\s*\"?(?:a\.?u|atomic units)\b"
    if not (re.search(rf"(?<![/\w])bohrs?\b|{spelt_out}", text) or frame.header.lower() in ("au", "a.u.")):
        return None
    if re.search(r"angstr|ångstr", text):
        raise InputError("it names both bohr and ångström; say which with --unit")
    return "bohr"


def _read_state(frame: Frame, structure: Structure) -> None:
    """Charge and spin: as keys around the atoms, or as "charge multiplicity" alone on the comment line."""
    text, found = with_plain_signs(f"{frame.header}\n{frame.comment}\n{frame.trailer}"), {}
    for name, key in KEYS.items():
        if match := re.search(rf"(?<!\w)(?:{key}){VALUE}", text, re.IGNORECASE):
            found[name] = signed_number(name, (match[1] or match[2]).replace(" ", "").rstrip("."))
    pair = re.fullmatch(r"([+-]?\d+|\d+[+-])[\s,]+([1-9]\d*)", with_plain_signs(frame.comment))
    if pair and max(abs(charge := signed_number("charge", pair[1])), int(pair[2])) <= LARGEST:
        found = {"charge": charge, "multiplicity": float(pair[2])} | found
    structure.vague_spin = found.pop("spin", None)
    for name, value in found.items():
        if abs(value - round(value)) > 1e-3 or (name == "multiplicity" and value < 1):
            raise InputError(f"its {name} of {value:g} is impossible; correct or remove it")
    structure.charge = round(found["charge"]) if "charge" in found else None
    unpaired = found["multiplicity"] - 1 if "multiplicity" in found else found.get("unpaired")
    structure.spin = None if unpaired is None else round(unpaired)
