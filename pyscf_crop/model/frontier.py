"""Which orbitals a cheap model has to get right."""

import numpy as np

WIDTH = 0.3  # Eh; about a HOMO-LUMO gap


def frontier_orbitals(
    overlap: np.ndarray, fock: np.ndarray, electrons: float, reach: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The orbitals of `fock`, and their weights 1 / (|e - mu| + WIDTH), with mu in the gap.

    An orbital pair responds in inverse proportion to its gap, so cores and high virtuals count little.
    """
    values, vectors = np.linalg.eigh(overlap)
    kept = values > 1e-5  # as for single precision elsewhere in the model
    x = vectors[:, kept] / np.sqrt(values[kept])
    levels, vectors = np.linalg.eigh(x.conj().T @ fock @ x)
    homo = int(np.clip(round(electrons / 2), 1, len(levels))) - 1
    return x @ vectors, 1 / (np.minimum(abs(levels - levels[homo : homo + 2].mean()), reach) + WIDTH)
