"""Which orbitals a cheap model has to get right."""

import numpy as np

from ..support.threads import product

WIDTH = 0.3  # Eh; about a HOMO-LUMO gap
DEPENDENT = 1e-5  # eigenvalue of the overlap below which a fit in single precision cannot use a direction
# Eh. The loop's gradient counts errors in core orbitals in full, so their weight stops falling here.
CORE_DEPTH = 1.0
NEARLY_OCCUPIED = 0.1  # Eh above the highest occupied level of a guess; such a level may end up occupied
OCCUPIED = 0.5  # electrons, from which a natural orbital is nearer to singly occupied than to empty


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


class ImportantOrbitals:
    """Those of `fock` whose products the exchange must describe, for so many `occupied` orbitals.

    Attributes
    ----------
    holes : ndarray
        The orbitals that are or may become occupied.
    weighted : ndarray
        All orbitals, each multiplied by the root of its response.
    """

    def __init__(self, overlap: np.ndarray, fock: np.ndarray, occupied: int, dependent: float) -> None:
        levels, orbitals = levels_and_orbitals(overlap, fock, dependent)
        above_homo = levels - levels[np.clip(occupied, 1, len(levels)) - 1]
        self._overlap, self._empty = overlap, orbitals[:, above_homo > NEARLY_OCCUPIED]
        self.holes = orbitals[:, above_homo <= NEARLY_OCCUPIED]
        self.weighted = orbitals / np.sqrt(above_homo.clip(0) + CORE_DEPTH)

    def add_holes(self, dm: np.ndarray) -> bool:
        """Add the orbitals that the total density `dm` fills outside the `holes`, and say if there were any.

        The levels of a poor guess, or of a metal's d shell, can be far from their final order.
        """
        projector = product(self._overlap, self._empty)
        among_empty = product(projector.T, dm, projector)
        if np.linalg.norm(among_empty) < OCCUPIED:  # which spares a diagonalisation
            return False
        occupations, natural = np.linalg.eigh(among_empty)
        is_filled = occupations > OCCUPIED
        if not is_filled.any():
            return False
        self.holes = np.hstack([self.holes, self._empty @ natural[:, is_filled]])
        self._empty = self._empty @ natural[:, ~is_filled]
        return True
