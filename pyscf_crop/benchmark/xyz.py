"""Reads XYZ files, as editors and other programs save them."""

import codecs
import math
import re
from pathlib import Path

from pyscf.data.elements import ELEMENTS

from .cases import InputError

Atom = tuple[str, float, float, float]

MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
COUNT = re.compile(r"[0-9]{1,9}")
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([ed][+-]?[0-9]+)?", re.IGNORECASE)
SYMBOL = re.compile(r"([a-z]{1,2})[0-9]*", re.IGNORECASE)  # with or without a serial number, as in C12


def read_xyz(path: Path) -> list[Atom]:
    """The atoms of a one-frame file, in ångström. The errors do not name the file."""
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    # Not splitlines(), which would also break a comment at a form feed or a Unicode separator.
    lines = list(enumerate(re.split(r"\r*\n|\r", text.rstrip("\x1a")), start=1))
    while lines and not lines[0][1].strip():
        del lines[0]
    if not lines:
        raise InputError("the file is empty")
    number, first = lines[0]
    if not COUNT.fullmatch(first.split()[0]) or not (count := int(first.split()[0])):
        raise InputError(f"line {number} should give the atom count, but reads {first.strip()[:40]!r}")

    rows = [(number, line.split()) for number, line in lines[2:] if line.strip()]
    for number, fields in rows[1:]:
        if len(fields) == 1 and COUNT.fullmatch(fields[0]) and number != rows[-1][0]:
            raise InputError(f"several frames (another begins on line {number}); give one geometry per file")
    if len(rows) != count:
        raise InputError(f"the atom count is {count}, but {len(rows)} lines follow the comment line")
    return [_atom(number, fields) for number, fields in rows]


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Only the comment may be other than ASCII, so a legacy code page need not be known.
    return raw.decode(encoding or "utf-8", errors="replace").lstrip("\ufeff")


def _atom(number: int, fields: list[str]) -> Atom:
    if len(fields) < 4:
        raise InputError(f"line {number} needs an element and three coordinates: {' '.join(fields)[:60]!r}")
    name = fields[0]
    if COUNT.fullmatch(name):
        symbol = ELEMENTS[int(name)] if int(name) < len(ELEMENTS) else ""
    else:
        symbol = match[1].capitalize() if (match := SYMBOL.fullmatch(name)) else ""
    if symbol not in ELEMENTS[1:]:
        raise InputError(f"line {number}: unknown element {name[:40]!r}")
    x, y, z = (_coordinate(number, field) for field in fields[1:4])
    return symbol, x, y, z


def _coordinate(number: int, field: str) -> float:
    plain = field.replace("\N{MINUS SIGN}", "-").lower()
    if not NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain.replace("d", "e"))):
        hint = " (use a decimal point, and spaces between columns)" if "," in field else ""
        raise InputError(f"line {number}: the coordinate {field[:40]!r} is not a number{hint}")
    return value
