"""What a geometry file says, and how its text is opened."""

import codecs
import io
import re
from dataclasses import dataclass, field
from pathlib import Path

from ..cases import InputError

Atom = tuple[str, float, float, float]

MAX_ATOMS = 1000  # in the default basis that is 10 000 functions, and days for each run
SEVERAL_FRAMES = "several frames{where}; choose one with --frame (1 is the first, -1 the last)"
MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass
class Structure:
    """Lengths are in ångström. `spin` is the number of unpaired electrons. None is not stated.

    `vague_spin` is a number that the file calls "spin", which programs define in three ways.
    """

    atoms: list[Atom]
    charge: int | None = None
    spin: int | None = None
    vague_spin: float | None = None
    lattice: list[list[float]] | None = None
    dimension: int = 0
    notes: list[str] = field(default_factory=list)


def with_plain_signs(text: str) -> str:
    """Word processors write a minus as one of several dashes."""
    return re.sub("[\u2010-\u2015\u2212\ufe63\uff0d]", "-", text).replace("\uff0b", "+")


def signed_number(name: str, text: str) -> float:
    """The value of a charge or a spin, with its sign before it or, as chemists write, after it."""
    found = re.fullmatch(
        r"([+-]?)(\d+(?:\.\d*)?(?:e[+-]?\d+)?)([+-]?)", with_plain_signs(text), re.IGNORECASE
    )
    if not found or (found[1] and found[3]):
        raise InputError(f"its {name} reads {text[:20]!r}, which is no number; write it as -2, 0 or 1")
    return float(found[1] + found[3] + found[2])


def require_few_atoms(count: int) -> None:
    if count > MAX_ATOMS:
        raise InputError(f"it has {count} atoms, and the benchmark takes at most {MAX_ATOMS}")


def open_text(path: Path) -> io.TextIOWrapper:
    """Only comments may be other than ASCII, so a legacy code page need not be known."""
    with path.open("rb") as raw:
        head = raw.read(4096)
    encoding = next((name for mark, name in MARKS if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in head[:2]:
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    doubled = "\r\r\n" in head.decode(encoding, errors="replace")
    return path.open(encoding=encoding, errors="replace", newline="\n" if doubled else None)
