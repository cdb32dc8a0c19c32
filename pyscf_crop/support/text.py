"""The lines of a user's text file, however it was saved."""

from collections.abc import Iterator
from json import detect_encoding
from pathlib import Path


def lines_of(path: Path) -> Iterator[str]:
    """Each ends in one line feed. The file is read only as far as is needed.

    The standard library tells UTF-8, -16 and -32 apart, with or without a byte-order mark. Only comments may
    be other than ASCII, so a code page need not be known.
    """
    with path.open("rb") as raw:
        encoding = detect_encoding(raw.read(4))
    with path.open(encoding=encoding, errors="replace", newline="\n") as file:
        for line in file:
            yield from (part + "\n" for part in line.rstrip("\r\n").split("\r"))
