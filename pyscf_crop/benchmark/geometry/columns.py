"""The atom lines of an XYZ file: which columns hold what, and which element a label means."""

import math
import re

import numpy as np
from pyscf.data import elements, nist, radii

from ..cases import InputError
from .structure import Atom

Row = tuple[int, list[str]]  # a line's number and fields

WHOLE = re.compile(r"[0-9]{1,9}")
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")
LABEL = re.compile(r"([a-z]{1,3})(?:[0-9_(][\w()'*]*)?", re.IGNORECASE)  # C, C12, H1A or C(3)
PDB_NAME = re.compile(r"[0-9]?[HCNOS][ABGDEZHNOWX]T?[0-9]*")
ALIASES = {"D": "H", "T": "H", "X": "X", "Xx": "X", "Du": "X"}  # isotopes, and dummy atoms
HEAVIEST = 103  # Og, Sg, Nh and their like are atom names
SQUEEZED = 0.7  # of the sum of two covalent radii; no bond is shorter
PDB_ADVICE = (
    "line {number}: {name!r} looks like a PDB atom name, which does not fix the element (CA is carbon or "
    "calcium); write element symbols, as C or Ca, or give the PDB file"
)


def is_atom_line(fields: list[str]) -> bool:
    labelled = bool(fields) and (WHOLE.fullmatch(fields[0]) or LABEL.fullmatch(fields[0]))
    return (
        bool(labelled) and len(fields) >= 4 and sum(_number(field) is not None for field in fields[1:5]) >= 3
    )


def atoms_of(rows: list[Row], scale: float) -> list[Atom]:
    """Coordinates are multiplied by `scale`. Dummy atoms have the symbol X."""
    for number, fields in rows:
        if len(fields) < 4:
            _coordinate(number, next((field for field in fields if "," in field), "0"))
            raise InputError(
                f"line {number} needs an element and three coordinates: {' '.join(fields)[:60]!r}"
            )
    if _is_index(rows, 0) and all(
        WHOLE.fullmatch(fields[1]) or LABEL.fullmatch(fields[1]) for _, fields in rows
    ):
        rows = [(number, fields[1:]) for number, fields in rows]
    symbols = [_symbol(number, fields[0]) for number, fields in rows]
    first = 2 if _has_leading_column(rows, symbols) else 1
    points = scale * np.array(
        [[_coordinate(number, x) for x in fields[first : first + 3]] for number, fields in rows]
    )
    for (number, fields), symbol, point in zip(rows, symbols, points, strict=True):
        if len(symbol) == 2 and PDB_NAME.fullmatch(fields[0]) and _is_squeezed(symbol, point, points):
            raise InputError(PDB_ADVICE.format(number=number, name=fields[0]))
    return [(symbol, x, y, z) for symbol, (x, y, z) in zip(symbols, points.tolist(), strict=True)]


def covalent_radius(symbol: str) -> float:
    return float(radii.COVALENT[min(elements.charge(symbol), len(radii.COVALENT) - 1)] * nist.BOHR)


def _is_index(rows: list[Row], column: int) -> bool:
    """Whether the atoms are numbered in this column, from 0 or 1, with three more columns of numbers."""
    if not all(len(fields) > 4 and _number(fields[4]) is not None for _, fields in rows):
        return False
    found = [fields[column] for _, fields in rows]
    return any(found == [str(i + start) for i in range(len(rows))] for start in (1, 0))


def _has_leading_column(rows: list[Row], symbols: list[str]) -> bool:
    """Whether an index, the nuclear charge or the mass stands between the element and the coordinates."""
    if not all(len(fields) > 4 and _number(fields[4]) is not None for _, fields in rows):
        return False
    values = np.array([_coordinate(number, fields[1]) for number, fields in rows])
    charges = np.array([elements.ELEMENTS.index(symbol) for symbol in symbols])
    is_mass = np.allclose(values, np.take(elements.MASSES, charges), rtol=0.02)
    if _is_index(rows, 1) or np.array_equal(values, charges) or is_mass:
        return True
    if values.min() > 0 and np.array_equal(values, values.round()):
        raise InputError(
            f"line {rows[0][0]}: the second column has whole numbers only, and may not be x; "
            "keep only the element and the three coordinates"
        )
    return False


def _symbol(number: int, name: str) -> str:
    if WHOLE.fullmatch(name):
        symbol = elements.ELEMENTS[int(name)] if 0 < int(name) < len(elements.ELEMENTS) else ""
    else:
        symbol = match[1].capitalize() if (match := LABEL.fullmatch(name)) else ""
    symbol = ALIASES.get(symbol, symbol)
    if PDB_NAME.fullmatch(name) and symbol not in elements.ELEMENTS[: HEAVIEST + 1]:
        raise InputError(PDB_ADVICE.format(number=number, name=name))
    if symbol not in elements.ELEMENTS:
        raise InputError(f"line {number}: unknown element {name[:40]!r}")
    return symbol


def _is_squeezed(symbol: str, point: np.ndarray, points: np.ndarray) -> bool:
    """Whether an atom has a neighbour too near for its element: for a noble gas, any bonded one."""
    reach = 1.6 if symbol in ("He", "Ne") else SQUEEZED * (covalent_radius(symbol) + covalent_radius("C"))
    return len(points) > 3 and bool((np.linalg.norm(points - point, axis=1) < reach).sum() > 1)


def _number(field: str) -> float | None:
    """Fortran writes 1d-6, and Mathematica (as in QM9) 1*^-6."""
    plain = field.replace("\N{MINUS SIGN}", "-").lower().replace("d", "e").replace("*^", "e")
    return float(plain) if NUMBER.fullmatch(plain) and math.isfinite(float(plain)) else None


def _coordinate(number: int, field: str) -> float:
    if (value := _number(field)) is None:
        hint = " (use a decimal point, and spaces between columns)" if "," in field else ""
        raise InputError(f"line {number}: the coordinate {field[:40]!r} is not a number{hint}")
    return value
