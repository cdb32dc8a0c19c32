"""The rigid rotations of an atom or a linear molecule, and the mirror planes of its DFT grid."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto
from scipy.linalg import expm
from scipy.optimize import least_squares

from ..mixing.system import Point, System, adjoint
from ..model.molecule.free_rotations import STILL, free_rotations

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
        return cls(system, x.T @ np.array(turns) @ x, mirrors)

    def has_mirrors(self, point: Point, tolerance: float) -> bool:
        """Whether the density and its residual have the grid's mirror planes, to well within `tolerance`."""
        system = self.system
        parts = system.orthonormal(point.dm), system.commutator(point.fock, point.dm)
        return bool(self._mirrors) and all(
            np.linalg.norm(m - self.mirrored(m)) < tolerance / 3 for m in parts
        )

    def mirrored(self, matrices: np.ndarray) -> np.ndarray:
        """The part of `matrices`, which may be flat, that has the mirror planes."""
        blocks = matrices.reshape(-1, *self._generators.shape[1:])
        for mirror in self._mirrors:
            blocks = (blocks + mirror @ blocks @ mirror) / 2
        return blocks.reshape(matrices.shape)

    def symmetrised(self, dm: np.ndarray) -> np.ndarray:
        """The nearest density with the same occupations that has the mirror planes."""
        system = self.system
        density = system.orthonormal(dm)
        vectors = system.x @ np.linalg.eigh(self.mirrored(density))[1]
        return (vectors * np.linalg.eigvalsh(density)[..., None, :]) @ adjoint(vectors)

    def torque(self, point: Point) -> float:
        """The norm of the part of the commutator that only turns the density."""
        system = self.system
        density = system.orthonormal(point.dm)
        density = density.sum(axis=0, keepdims=True) if system.open_shell else density
        tangents = self._tangents(density)
        rotations = (tangents @ density - density @ tangents).reshape(len(tangents), -1)
        sizes, directions = np.linalg.svd(rotations, full_matrices=False)[1:]
        return float(np.linalg.norm(directions[sizes > STILL] @ system.commutator(point.fock, point.dm)))

    def angles_back(self, dm: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The small turn that brings `dm` nearest to `reference`."""
        density = self.system.orthonormal(dm)
        tangents = self._tangents(density).reshape(len(self._generators), -1)
        metric = tangents @ tangents.T + STILL**2 * np.eye(len(tangents))
        return np.linalg.solve(metric, tangents @ (self.system.orthonormal(reference) - density).ravel())

    def angles_to_grid(self, dm: np.ndarray) -> np.ndarray | None:
        """The turn that brings `dm` nearest to having the mirror planes; None if it has no direction."""
        density = self.system.orthonormal(dm)
        if not self._mirrors or np.linalg.norm(self._tangents(density)) < STILL:
            return None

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

    def turned(self, point: Point, angles: np.ndarray) -> Point:
        system, u = self.system, self._unitary(angles)
        left, right = (
            system.overlap @ system.x @ u @ system.x[0].T,
            system.x @ u @ system.x[0].T @ system.overlap,
        )
        fock, effective = (left @ matrix @ adjoint(left) for matrix in (point.fock, point.effective))
        return replace(point, fock=fock, effective=effective, dm=right @ point.dm @ adjoint(right))

    def _unitary(self, angles: np.ndarray) -> np.ndarray:
        return expm(np.tensordot(angles, self._generators, 1))

    def _tangents(self, density: np.ndarray) -> np.ndarray:
        return np.array([a @ density - density @ a for a in self._generators])


def _parities(mol: Any) -> np.ndarray:
    """The sign that each basis function takes when x, y or z is reversed about its centre."""
    rows = []
    for shell in range(mol.nbas):
        n = mol.bas_angular(shell)
        powers = np.array([(i, j, n - i - j) for i in range(n, -1, -1) for j in range(n - i, -1, -1)])
        powers = powers if mol.cart else powers[abs(gto.cart2sph(n)).argmax(axis=0)]
        rows += [(-1.0) ** powers] * mol.bas_nctr(shell)
    return np.concatenate(rows)
