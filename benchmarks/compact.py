"""Compact three-dimensional molecules of any size. The geometries are constructed, not optimised."""

from itertools import combinations, product

import numpy as np

Atoms = list[tuple[str, np.ndarray]]
BONDS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)


def droplet(waters: int) -> Atoms:
    """A sphere of cubic ice, with its protons disordered and every atom shaken by 0.02 Å."""
    rng, spacing = np.random.default_rng(0), 2.8
    corners = [
        np.array(n) * 2 * spacing / np.sqrt(3) for n in product(range(-5, 6), repeat=3) if sum(n) % 2 == 0
    ]
    sites = [(corner + shift * spacing * BONDS[0], 1 - 2 * shift) for corner in corners for shift in (0, 1)]
    sites.sort(key=lambda site: np.linalg.norm(site[0] - [0.9, 0.3, 0.1]))
    atoms: Atoms = []
    taken: list[np.ndarray] = []  # midpoints of the O-O bonds that have their proton
    for oxygen, sign in sites[:waters]:
        pairs = [sign * BONDS[list(pair)] for pair in rng.permutation(list(combinations(range(4), 2)))]
        clashes = [
            sum(np.allclose(oxygen + spacing / 2 * b, t) for b in pair for t in taken) for pair in pairs
        ]
        bonds = pairs[int(np.argmin(clashes))]
        taken += list(oxygen + spacing / 2 * bonds)
        atoms += [("O", oxygen), *(("H", oxygen + 0.96 * bond) for bond in bonds)]
    return [(symbol, xyz + 0.02 * rng.normal(size=3)) for symbol, xyz in atoms]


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
