"""What a geometry file says."""

import re
from dataclasses import dataclass, field

from ..cases import InputError

Atom = tuple[str, float, float, float]

MAX_ATOMS = 1000  # in the default basis that is 10 000 functions, and days for each run
SEVERAL_FRAMES = "several frames{where}; choose one with --frame (1 is the first, -1 the last)"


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
