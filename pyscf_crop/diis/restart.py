"""Restart files: a mixer's history in HDF5. docs/api.md gives the layout."""

import json
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from ..linalg.subspace import Subspace
from ..support.files import replacing

FORMAT = "pyscf-crop restart"
VERSION = 2
FAMILIES = {"scf": "CROPDIIS, CROPAndersonDIIS or RCROPDIIS", "vector": "VectorCROPDIIS"}


@dataclass
class State:
    """What a restart file holds beside the history.

    `labels` and `signature` identify the system: the labels exactly, the signature to rounding.
    """

    path: str
    labels: dict[str, Any]
    signature: list[float]
    details: dict[str, Any] = field(default_factory=dict)

    def require_system(
        self, labels: dict[str, Any], signature: list[float], tolerance: float, signed: str
    ) -> None:
        """Raise unless this state is from the system given. What either side does not know is let pass."""
        for name, value in labels.items():
            if self.labels.get(name, value) != value:
                raise self._foreign(f"its {name} is {self.labels[name]}, not {value}")
        if any(abs(a - b) > tolerance for a, b in zip(self.signature, signature, strict=False)):
            raise self._foreign(f"it differs in {signed}")

    def _foreign(self, reason: str) -> ValueError:
        return ValueError(f"{self.path} is from another system: {reason}. Use a new mixer and another file")


def digest(array: Any) -> float:
    """A number for a signature: the sum of the elements with fixed, irregular weights."""
    flat = np.ravel(array)
    return float((flat.real + flat.imag) @ np.cos(np.arange(flat.size)))


def write(state: State, family: str, history: Subspace, head: int | None = None) -> None:
    """The first `head` elements of each vector, and its residual, have the names that PySCF's DIIS reads."""
    # These versions of HDF5 checksum their metadata.
    with replacing(state.path) as scratch, h5py.File(scratch, "w", libver=("v108", "v110")) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = VERSION
        about = {"family": family, "labels": state.labels, "signature": state.signature, **state.details}
        about |= {
            "entries": len(history),
            "checksums": [zlib.crc32(history.f(i).data) for i in range(len(history))],
        }
        file.attrs["about"] = np.bytes_(json.dumps(about))
        for i in range(len(history)):
            file.create_dataset(f"x{i}", data=history.x(i)[:head], fletcher32=True)
            file.create_dataset(f"e{i}", data=history.f(i), fletcher32=True)
            if head is not None:
                file.create_dataset(f"rest{i}", data=history.x(i)[head:], fletcher32=True)


def read(path: str, family: str, new_history: Callable[[int, int], Subspace]) -> tuple[State, Subspace]:
    if not os.path.exists(path):
        raise FileNotFoundError(f"no restart file at {path}")
    try:
        with h5py.File(path, "r") as file:
            about = _header(file, path, family)
            count, _ = about.pop("entries"), about.pop("checksums", None)
            history = new_history(count, _entry(file, 0)[0].size if count else 0)
            for i in range(count):
                history.push(*_entry(file, i))
            return State(path, about.pop("labels"), about.pop("signature"), about), history
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a restart file: {error}") from None


def read_pyscfs(path: str) -> np.ndarray | None:
    """The vector with the least residual, if PySCF's own DIIS was the last to write the file."""
    with suppress(OSError, KeyError, ValueError), h5py.File(path, "r") as file:
        if _is_pyscfs(file):
            indices = [name[1:] for name in file if name.startswith("e") and f"x{name[1:]}" in file]
            return file[f"x{min(indices, key=lambda i: np.linalg.norm(file[f'e{i}']))}"][()]
    return None


def require_writable(path: str, family: str) -> None:
    """Raise if saving to `path` would fail, or would destroy anything but an earlier restart file."""
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"cannot save the restart file {path}: there is no folder {folder}")
    if not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        return
    try:
        with h5py.File(path, "r") as file:
            if not (family == "scf" and _is_pyscfs(file)):  # which PySCF would replace too
                _header(file, path, family)
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise ValueError(f"will not overwrite {path}; remove it or name another file ({error})") from None


def _entry(file: h5py.File, index: int) -> tuple[np.ndarray, np.ndarray]:
    if file.attrs["version"] == 1:
        return file[f"history/{index}/vector"][()], file[f"history/{index}/residual"][()]
    parts = [file[f"x{index}"][()], *([file[f"rest{index}"][()]] if "rest0" in file else [])]
    return np.concatenate(parts), file[f"e{index}"][()]


def _is_pyscfs(file: h5py.File) -> bool:
    """Whether its DIIS made the file, or has restored one of ours and gone on in it."""
    if "format" not in file.attrs:
        return "x0" in file or "xprev" in file
    if file.attrs.get("version") != VERSION:
        return False
    checksums = json.loads(file.attrs["about"])["checksums"]
    return f"x{len(checksums)}" in file or any(
        zlib.crc32(file[f"e{i}"][()]) != c for i, c in enumerate(checksums)
    )


def _header(file: h5py.File, path: str, family: str) -> dict[str, Any]:
    if _is_pyscfs(file):
        raise ValueError(f"{path} was written by PySCF's own DIIS: read it with pyscf.lib.diis.restore")
    if not np.array_equal(file.attrs.get("format"), np.bytes_(FORMAT)):
        raise ValueError(f"{path} is not a {FORMAT} file")
    if not 1 <= file.attrs["version"] <= VERSION:
        raise ValueError(f"{path} has format version {file.attrs['version']}; this one reads up to {VERSION}")
    about = json.loads(file.attrs["about"])
    if (found := about.pop("family")) != family:
        raise ValueError(f"{path} is a restart file for {FAMILIES[found]}, not for {FAMILIES[family]}")
    return about
