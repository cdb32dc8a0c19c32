"""The move that gives the open shell of an atom or a linear molecule the mirror planes of its DFT grid.

Turning such a shell costs no energy, but for the roughness of the grid. That roughness exerts a torque, which
is often above the tolerance, and which the model's own grid cannot predict. With the mirror planes it
vanishes.
"""

from typing import Any

import numpy as np
from pyscf import gto
from scipy.linalg import expm
from scipy.optimize import least_squares

from ..mixing.system import System, adjoint
from ..model.molecule.free_rotations import STILL, free_rotations
from .equivalent_atoms import cartesian_powers

SYMMETRIC = 1e-6  # bohr off the axis, or relative change of h1e in a turn, that still counts as symmetric
STARTS = 6  # of the search for the mirror planes; it has up to three angles and few local minima


class Orientation:
    """The rigid rotations that leave the Hamiltonian unchanged, in the orthonormal basis."""

    def __init__(self, system: System, generators: np.ndarray, mirrors: list[np.ndarray]) -> None:
        self.system, self._generators, self._mirrors = system, generators, mirrors

    @classmethod
    def of(cls, mf: Any, system: System, h1e: np.ndarray) -> "Orientation | None":
        """None if there is no such rotation, or if the orbitals' symmetry labels already forbid it."""
        mol = mf.mol
        x, points = system.x[0], mol.atom_coords() - mol.atom_coord(0)
        if mol.symmetry or len(x) != mol.nao or not (turns := free_rotations(mf, h1e)):
            return None
        normals = [i for i in range(3) if abs(points[:, i]).max() < SYMMETRIC]
        mirrors = [x.T @ system.overlap[0] @ (_parities(mol)[:, i, None] * x) for i in normals]
        core = x.T @ h1e @ x
        mirrors = [m for m in mirrors if abs(m @ core @ m - core).max() < SYMMETRIC * abs(core).max()]
        return cls(system, x.T @ np.array(turns) @ x, mirrors) if mirrors else None

    def density_on_grid(self, dm: np.ndarray) -> np.ndarray | None:
        """The nearest density with the mirror planes, after the best turn. None if `dm` has no direction."""
        density = self.system.orthonormal(dm)
        if (mirrored := self._on_grid(density, density)) is None:
            return None
        vectors = self.system.x @ np.linalg.eigh(mirrored)[1]
        return (vectors * np.linalg.eigvalsh(density)[..., None, :]) @ adjoint(vectors)

    def operator_on_grid(self, dm: np.ndarray, operator: np.ndarray) -> np.ndarray | None:
        """The same for the `operator` whose levels, under smearing, give `dm`."""
        system = self.system
        mirrored = self._on_grid(system.orthonormal(dm), adjoint(system.x) @ operator @ system.x)
        return None if mirrored is None else system.from_orthonormal(mirrored)

    def _on_grid(self, density: np.ndarray, matrix: np.ndarray) -> np.ndarray | None:
        if np.linalg.norm([a @ density - density @ a for a in self._generators]) < STILL:
            return None
        u = self._unitary(self._best_angles(density))
        matrix = u @ matrix @ u.T
        for mirror in self._mirrors:
            matrix = (matrix + mirror @ matrix @ mirror) / 2
        return matrix

    def _best_angles(self, density: np.ndarray) -> np.ndarray:
        def asymmetry(angles: np.ndarray) -> np.ndarray:
            u = self._unitary(angles)
            turned = u @ density @ u.T
            parts = [turned - mirror @ turned @ mirror for mirror in self._mirrors]
            return np.concatenate([*parts, 1e-2 * STILL * angles], axis=None)  # of equals, the least turn

        starts = np.random.default_rng(0).normal(size=(STARTS, len(self._generators)))
        best = least_squares(asymmetry, 0 * starts[0], method="lm", ftol=1e-4)
        for start in starts:
            if np.linalg.norm(best.fun) < STILL:
                break
            other = least_squares(asymmetry, start, method="lm", ftol=1e-4)
            best = other if other.cost < best.cost / 4 else best
        return best.x

    def _unitary(self, angles: np.ndarray) -> np.ndarray:
        return expm(np.tensordot(angles, self._generators, 1))


def _parities(mol: Any) -> np.ndarray:
    """The sign that each basis function takes when x, y or z is reversed about its centre."""
    rows = []
    for shell in range(mol.nbas):
        n = mol.bas_angular(shell)
        powers = cartesian_powers(n)
        powers = powers if mol.cart else powers[abs(gto.cart2sph(n)).argmax(axis=0)]
        rows += [(-1.0) ** powers] * mol.bas_nctr(shell)
    return np.concatenate(rows)
