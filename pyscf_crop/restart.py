"""Restart files: a mixer's history in HDF5. docs/api.md gives the layout."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from .files import replacing
from .solvers.subspace import Subspace

FORMAT = "pyscf-crop restart"
VERSION = 1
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


def write(state: State, family: str, history: Subspace) -> None:
    # These versions of HDF5 checksum their metadata.
    with replacing(state.path) as scratch, h5py.File(scratch, "w", libver=("v108", "v110")) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = VERSION
        about = {"family": family, "labels": state.labels, "signature": state.signature, **state.details}
        file.attrs["about"] = np.bytes_(json.dumps(about | {"entries": len(history)}))
        for i in range(len(history)):
            file.create_dataset(f"history/{i}/vector", data=history.x(i), fletcher32=True)
            file.create_dataset(f"history/{i}/residual", data=history.f(i), fletcher32=True)


def read(path: str, family: str, new_history: Callable[[int, int], Subspace]) -> tuple[State, Subspace]:
    if not os.path.exists(path):
        raise FileNotFoundError(f"no restart file at {path}")
    try:
        with h5py.File(path, "r") as file:
            about = _header(file, path, family)
            count = about.pop("entries")
            history = new_history(count, file["history/0/vector"].size if count else 0)
            for i in range(count):
                history.push(file[f"history/{i}/vector"][()], file[f"history/{i}/residual"][()])
            return State(path, about.pop("labels"), about.pop("signature"), about), history
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a restart file: {error}") from None


def require_writable(path: str, family: str) -> None:
    """Raise if saving to `path` would fail, or would destroy anything but an earlier restart file."""
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"cannot save the restart file {path}: there is no folder {folder}")
    if not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        return
    try:
        with h5py.File(path, "r") as file:
            _header(file, path, family)
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise ValueError(f"will not overwrite {path}; remove it or name another file ({error})") from None


def _header(file: h5py.File, path: str, family: str) -> dict[str, Any]:
    if not np.array_equal(file.attrs.get("format"), np.bytes_(FORMAT)):
        if "x0" in file or "xprev" in file:
            raise ValueError(f"{path} was written by PySCF's own DIIS: read it with pyscf.lib.diis.restore")
        raise ValueError(f"{path} is not a {FORMAT} file")
    if file.attrs["version"] != VERSION:
        raise ValueError(f"{path} has format version {file.attrs['version']}; this release reads {VERSION}")
    about = json.loads(file.attrs["about"])
    if (found := about.pop("family")) != family:
        raise ValueError(f"{path} is a restart file for {FAMILIES[found]}, not for {FAMILIES[family]}")
    return about
