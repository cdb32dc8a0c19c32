"""Compact three-dimensional molecules of any size. The geometries are constructed, not optimised."""

from itertools import combinations, product

import numpy as np
from scipy.spatial.distance import cdist

Atoms = list[tuple[str, np.ndarray]]
BONDS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
SPACING = 2.8  # Å between neighbouring oxygen atoms
CHARGES = np.array([-0.834, 0.417, 0.417])  # of TIP3P water


def droplet(waters: int) -> Atoms:
    """A sphere of cubic ice, with its protons disordered and every atom shaken by 0.02 Å.

    One hydrogen bond in six lacks its proton. The field of these defects narrows the gap as it grows.
    """
    rng = np.random.default_rng(0)
    atoms: Atoms = []
    taken: list[np.ndarray] = []  # midpoints of the O-O bonds that have their proton
    for oxygen, sign in _ice_sites(waters):
        pairs = [sign * BONDS[list(pair)] for pair in rng.permutation(list(combinations(range(4), 2)))]
        clashes = [
            sum(np.allclose(oxygen + SPACING / 2 * b, t) for b in pair for t in taken) for pair in pairs
        ]
        bonds = pairs[int(np.argmin(clashes))]
        taken += list(oxygen + SPACING / 2 * bonds)
        atoms += [("O", oxygen), *(("H", oxygen + 0.96 * bond) for bond in bonds)]
    return [(symbol, xyz + 0.02 * rng.normal(size=3)) for symbol, xyz in atoms]


def ice(waters: int) -> Atoms:
    """The same sphere, with its protons annealed to a low Coulomb energy, so that it keeps water's gap."""
    rng = np.random.default_rng(0)
    choices = np.array(
        [
            [[oxygen, *(oxygen + 0.96 * sign * BONDS[list(pair)])] for pair in combinations(range(4), 2)]
            for oxygen, sign in _ice_sites(waters)
        ]
    )
    distances = cdist(*[choices.reshape(-1, 3)] * 2).clip(0.1).reshape((waters, 6, 3) * 2)
    every, chosen = np.arange(waters), rng.integers(6, size=waters)
    pairs = np.einsum("a,ipajqb,b->ipjq", CHARGES, 1 / distances, CHARGES)
    pairs[every, :, every] = 0
    for temperature in np.geomspace(0.03, 0.001, 1000):  # in e^2/Å; a hydrogen bond is about 0.02
        for i in every:
            chosen[i] = np.argmin(pairs[i][:, every, chosen].sum(axis=1) - temperature * rng.gumbel(size=6))
    shaken = choices[every, chosen] + 0.02 * rng.normal(size=(waters, 3, 3))
    return [atom for water in shaken for atom in zip("OHH", water, strict=True)]


def helix(residues: int) -> Atoms:
    """Formyl-(Gly)n-amide, folded into an alpha helix."""
    c = np.zeros(3)
    before, n = np.array([-0.6, 0.92, 0]), np.array([1.33, 0, 0])
    atoms = [("H", before), ("C", c), ("O", np.array([-0.67, -1.03, 0]))]
    for _ in range(residues):
        alpha = _placed(before, c, n, 1.46, 122, 180)
        carbonyl = _placed(c, n, alpha, 1.52, 111, -57)
        atoms += [("N", n), ("H", _placed(before, c, n, 1.01, 119, 0)), ("C", alpha), ("C", carbonyl)]
        atoms += [("H", _placed(c, n, alpha, 1.09, 109.5, torsion)) for torsion in (63, -177)]
        atoms += [("O", _placed(n, alpha, carbonyl, 1.23, 120.5, 133))]
        before, c, n = alpha, carbonyl, _placed(n, alpha, carbonyl, 1.33, 116, -47)
    return [*atoms, ("N", n), *(("H", _placed(before, c, n, 1.01, 120, torsion)) for torsion in (0, 180))]


def hexaammine(metal: str) -> Atoms:
    """Six ammonia molecules, 2 Å from the `metal`."""
    atoms: Atoms = [(metal, np.zeros(3))]
    for axis, sign in product(range(3), (1, -1)):
        nitrogen, beside = 2.0 * sign * np.eye(3)[axis], np.eye(3)[axis - 1]
        atoms += [("N", nitrogen)]
        atoms += [("H", _placed(beside, np.zeros(3), nitrogen, 1.02, 113, t)) for t in (20, 140, 260)]
    return atoms


def _ice_sites(count: int) -> list[tuple[np.ndarray, int]]:
    """The oxygen atoms nearest a point of the diamond lattice, each with the sign of its `BONDS`."""
    corners = [
        np.array(n) * 2 * SPACING / np.sqrt(3) for n in product(range(-5, 6), repeat=3) if sum(n) % 2 == 0
    ]
    sites = [(corner + shift * SPACING * BONDS[0], 1 - 2 * shift) for corner in corners for shift in (0, 1)]
    return sorted(sites, key=lambda site: np.linalg.norm(site[0] - [0.9, 0.3, 0.1]))[:count]


def _placed(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, length: float, angle: float, torsion: float
) -> np.ndarray:
    """The atom d with this c-d length, b-c-d angle and a-b-c-d torsion, in degrees."""
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    angle, torsion = np.radians([angle, torsion])
    across = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return c + length * (np.sin(angle) * across - np.cos(angle) * along)
