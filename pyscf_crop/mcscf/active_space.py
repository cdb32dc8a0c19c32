"""How far a solution has kept the active space of the start."""

from typing import Any

import numpy as np

KEPT = np.sqrt(0.5)  # with a smaller overlap, most of an orbital lies outside the other space


def least_overlap(first: np.ndarray, second: np.ndarray, overlap: np.ndarray) -> float:
    """The cosine of the largest angle between the spaces of these two sets of orbitals."""
    return float(np.linalg.svd(first.T @ overlap @ second, compute_uv=False)[-1])


def what_has_left(mol: Any, start: np.ndarray, mo: np.ndarray, overlap: np.ndarray, active: slice) -> str:
    """Name the active orbital of the `start` that has least weight in the active space of `mo`."""
    weights = (mo.T @ overlap @ start[:, active]) ** 2
    lost = int(weights[active].sum(axis=0).argmin())
    orbital, to_core = start[:, active][:, lost], weights[: active.start, lost].sum()
    label = " ".join(mol.ao_labels()[int((orbital * (overlap @ orbital)).argmax())].split())
    where = "core" if to_core > weights[active.stop :, lost].sum() else "virtual orbitals"
    return f"Orbital {active.start + lost} of the start (from 0; mostly {label}) has left it for the {where}."
