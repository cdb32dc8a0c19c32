"""Which orbitals a cheap model has to get right."""

import numpy as np

WIDTH = 0.3  # Eh; about a HOMO-LUMO gap
DEPENDENT = 1e-5  # eigenvalue of the overlap below which a fit in single precision cannot use a direction


def levels_and_orbitals(
    overlap: np.ndarray, fock: np.ndarray, dependent: float
) -> tuple[np.ndarray, np.ndarray]:
    """Those of `fock`, without the directions whose overlap eigenvalue is under `dependent`."""
    values, vectors = np.linalg.eigh(overlap)
    kept = values > dependent
    x = vectors[:, kept] / np.sqrt(values[kept])
    levels, vectors = np.linalg.eigh(x.conj().T @ fock @ x)
    return levels, x @ vectors


def frontier_orbitals(
    overlap: np.ndarray,
    fock: np.ndarray,
    electrons: float,
    reach: float = np.inf,
    dependent: float = DEPENDENT,
) -> tuple[np.ndarray, np.ndarray]:
    """The orbitals of `fock`, and their weights 1 / (|e - mu| + WIDTH), with mu in the gap.

    An orbital pair responds in inverse proportion to its gap, so cores and high virtuals count little.
    """
    levels, orbitals = levels_and_orbitals(overlap, fock, dependent)
    homo = int(np.clip(round(electrons / 2), 1, len(levels))) - 1
    return orbitals, 1 / (np.minimum(abs(levels - levels[homo : homo + 2].mean()), reach) + WIDTH)
