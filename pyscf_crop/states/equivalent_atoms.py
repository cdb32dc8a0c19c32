"""How far the total density differs between atoms that a symmetry of the nuclei exchanges.

Each operation R acts on the density P in the Löwdin basis, whose functions move with their atoms. So the
comparison of R P R^T with P also makes sense where the nuclei have the symmetry only nearly.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
from pyscf import gto
from scipy import linalg, sparse

DISPLACED = 0.05  # bohr; beyond the steps of finite differences, and well under any change of a bond's order
# Eh for a squared electron. This makes a rotation that breaks the symmetry stiffer by about 1 Eh, which is
# more than the most negative curvature of a broken bond.
STIFFNESS = 0.5


class EquivalentAtoms:
    """Of a molecule with this `overlap` matrix. It is false if no operation exchanges any atoms.

    Ghost atoms are left out.
    """

    def __init__(self, mol: Any, overlap: np.ndarray) -> None:
        self._mol, self._overlap = mol, overlap[: mol.nao, : mol.nao].real
        self._atoms = np.flatnonzero(mol.atom_charges()).tolist()
        kinds = [(mol.atom_charge(atom), str(self._shells(atom))) for atom in self._atoms]
        self._operations = list(_operations(mol.atom_coords()[self._atoms], kinds))
        if self._operations:
            self._root = self._lowdin()
            self._matrices = [self._matrix(*operation) for operation in self._operations]

    def __bool__(self) -> bool:
        return bool(self._operations)

    def asymmetries(self, dm: np.ndarray) -> np.ndarray:
        """For each operation, the largest change of an orbital's occupation that it makes."""
        density = self._total(dm)
        return np.array([abs(np.linalg.eigvalsh(_change(r, density))).max() for r in self._matrices])

    def restraint(self, reference: np.ndarray, kept: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The potential that holds a density to the `kept` operations, as far as the `reference` is."""
        matrices = [r for r, is_kept in zip(self._matrices, kept, strict=True) if is_kept]

        def potential(dm: np.ndarray) -> np.ndarray:
            step = self._total(dm - reference)
            uneven = -sum(_change(r, step) + _change(r.T, step) for r in matrices) / (2 * len(matrices))
            spatial = STIFFNESS * self._root.T @ uneven @ self._root
            return np.kron(np.eye(dm.shape[-1] // len(spatial)), spatial)

        return potential

    def _total(self, dm: np.ndarray) -> np.ndarray:
        n, total = self._mol.nao, dm.sum(axis=(0, 1)).real
        total = total if len(total) == n else total[:n, :n] + total[n:, n:]
        return self._root @ total @ self._root.T

    def _shells(self, atom: int) -> list[tuple[int, list[float], int]]:
        mol = self._mol
        return [
            (mol.bas_angular(i), mol.bas_exp(i).tolist(), mol.bas_nctr(i)) for i in mol.atom_shell_ids(atom)
        ]

    def _lowdin(self) -> np.ndarray:
        """Takes a density to the real atoms' Löwdin functions, with each shell made orthonormal first."""
        mol = self._mol
        shells = [n for atom in range(mol.natm) for n, _, count in self._shells(atom) for _ in range(count)]
        within = linalg.block_diag(*(_orthonormaliser(n, mol.cart) for n in shells))
        values, vectors = np.linalg.eigh(within @ self._overlap @ within)
        root = (vectors * np.sqrt(abs(values))) @ vectors.T @ np.linalg.inv(within)
        return root[np.concatenate([np.arange(*mol.aoslice_by_atom()[atom, 2:]) for atom in self._atoms])]

    def _matrix(self, turn: np.ndarray, images: np.ndarray) -> Any:
        """The operation that has this 3 x 3 matrix, and takes each atom to its image."""
        shells = [[n for n, _, count in self._shells(atom) for _ in range(count)] for atom in self._atoms]
        turned = {n: _turned_shell(n, self._mol.cart, turn) for n in set().union(*shells)}
        blocks = sparse.block_diag([turned[n] for own in shells for n in own], format="csr")
        ends = np.cumsum([sum(len(turned[n]) for n in own) for own in shells])
        rows = np.split(np.arange(ends[-1]), ends[:-1])
        return blocks[np.concatenate([rows[source] for source in np.argsort(images)])]


def _change(operation: Any, density: np.ndarray) -> np.ndarray:
    return operation @ (operation @ density).T - density


def _operations(coords: np.ndarray, kinds: list[Any]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The 3 x 3 matrix of each operation that exchanges atoms, and the image of each atom under it."""
    if len(set(kinds)) == len(kinds):
        return
    points = coords - coords.mean(axis=0)
    is_alike = np.array([[a == b for b in kinds] for a in kinds])
    for turn in _turns(points, is_alike):
        distances = np.linalg.norm((points @ turn.T)[:, None] - points, axis=-1)
        images = np.where(is_alike, distances, np.inf).argmin(axis=1)
        is_exchange = len(set(images)) == len(images) and (images != np.arange(len(images))).any()
        if is_exchange and distances[np.arange(len(images)), images].max() < 2 * DISPLACED:
            yield turn, images


def _turns(points: np.ndarray, is_alike: np.ndarray) -> Iterator[np.ndarray]:
    """Each orthogonal matrix that takes two outer atoms to like ones; for a line, only inversion."""
    radii = np.linalg.norm(points, axis=1)
    a = radii.argmax()
    heights = np.linalg.norm(np.cross(points, points[a]), axis=1) / radii[a]
    b = heights.argmax()
    if heights[b] < DISPLACED:
        yield -np.eye(3)
        return
    first, second = (np.flatnonzero(is_alike[i] & (abs(radii - radii[i]) < 2 * DISPLACED)) for i in (a, b))
    length = np.linalg.norm(points[a] - points[b])
    for c, d, sign in product(first, second, (1, -1)):
        if abs(np.linalg.norm(points[c] - points[d]) - length) < 2 * DISPLACED:
            old, new = (
                [points[i], points[j], s * np.cross(points[i], points[j])]
                for i, j, s in ((a, b, 1), (c, d, sign))
            )
            yield linalg.orthogonal_procrustes(old, new)[0].T


def cartesian_powers(n: int) -> np.ndarray:
    """Of x, y and z in the Cartesian functions of angular momentum `n`, in PySCF's order."""
    return np.array([(i, j, n - i - j) for i in range(n, -1, -1) for j in range(n - i, -1, -1)])


def _orthonormaliser(n: int, cart: bool) -> np.ndarray:
    """For one shell. The mean of x^i y^j z^k over a sphere is proportional to (i-1)!! (j-1)!! (k-1)!!."""
    if not cart:
        return np.eye(2 * n + 1)
    sums = cartesian_powers(n)[:, None] + cartesian_powers(n)
    averages = np.vectorize(lambda i: 0 if i % 2 else np.prod(np.arange(i - 1, 0, -2)))(sums).prod(axis=-1)
    values, vectors = np.linalg.eigh(averages / averages[0, 0])
    return (vectors / np.sqrt(values)) @ vectors.T


def _turned_shell(n: int, cart: bool, turn: np.ndarray) -> np.ndarray:
    """The matrix that `turn` has in one orthonormal shell, from the shell's values at enough points."""
    points = np.random.default_rng(0).normal(size=(3 * len(cartesian_powers(n)), 3))
    combinations = _orthonormaliser(n, cart) if cart else gto.cart2sph(n)
    before, after = (
        (x[:, None] ** cartesian_powers(n)).prod(axis=-1) @ combinations for x in (points, points @ turn)
    )
    return np.linalg.lstsq(before, after, rcond=None)[0]
