"""The orbital Hessian at a solution, and its lowest mode.

For a rotation K with dD = [K, D], the product is H K = 2 ([G(dD), D] + [F, dD]). Its eigenvalues are second
derivatives of the energy along a rotation of one radian, as in PySCF's ``stability``.
"""

from collections.abc import Callable

import numpy as np
from pyscf import lib

from ..mixing.rotations import Orbitals
from ..mixing.system import Point, System, adjoint
from ..model.molecule.orientation import STILL

Response = Callable[[np.ndarray], np.ndarray]  # D -> F(D) - F(D of the solution)
Product = Callable[[np.ndarray], np.ndarray]

STEP = 1e-4  # radians, for the finite difference: the functional's third derivative then adds 0.01%
EXCLUDED = 100.0  # Eh; the eigenvalue given to rotations that are left out
RESIDUAL = 3e-3  # of an eigenvector; its eigenvalue errs by the square of this over the next gap
ROOTS = 3  # found together, so that a mode of another symmetry than the first has time to show


class Hessian:
    """Works on real vectors that hold each independent rotation once.

    The rotations of `generators` turn the whole system, and are left out. With `triplet`, `point` is a
    closed shell given with two spins, which rotate in opposite senses.
    """

    def __init__(
        self, system: System, point: Point, generators: list[np.ndarray], triplet: bool = False
    ) -> None:
        self._system, self._point, self._triplet = system, point, triplet
        self._density = system.orthonormal(point.dm)
        orbitals = Orbitals(system, point)
        spins = slice(1 if triplet else None)
        present = np.linalg.norm(system.x @ orbitals.vectors[spins], axis=-2) > 1e-6  # not the padding of X
        self._vectors = orbitals.vectors[spins]
        self._where = (orbitals.steps[spins] > 0) & present[..., :, None]
        self._complex = np.iscomplexobj(point.dm)
        self.diagonal = np.tile(2 * orbitals.gaps[spins][self._where], 1 + self._complex) * (1 + triplet)
        self._rigid = np.zeros((0, len(self.diagonal)))
        if generators and not triplet:
            sizes, rows = np.linalg.svd([self._pack(system.symmetric_part(g)) for g in generators], False)[1:]
            self._rigid = rows[sizes > STILL]

    def rotation(self, vector: np.ndarray) -> np.ndarray:
        """K, in the orthonormal basis."""
        blocks = np.zeros(self._vectors.shape, complex if self._complex else float)
        blocks[self._where] = np.array([1, 1j]) @ vector.reshape(2, -1) if self._complex else vector
        blocks = self._system.symmetric_part(
            self._vectors @ (blocks - adjoint(blocks)) @ adjoint(self._vectors)
        )
        return np.concatenate([blocks, -blocks]) if self._triplet else blocks

    def product(self, response: Response) -> Product:
        system, point, density = self._system, self._point, self._density

        def times(vector: np.ndarray) -> np.ndarray:
            allowed = self._allowed(vector)
            k = self.rotation(allowed)
            change = system.x @ (k @ density - density @ k) @ adjoint(system.x)
            potential = response(point.dm + STEP * change) / STEP
            residual = system.commutator(potential, point.dm) + system.commutator(point.fock, change)
            blocks = residual.reshape(-1, *density.shape[1:])
            blocks = blocks[:1] - blocks[1:] if self._triplet else blocks
            return 2 * self._allowed(self._pack(blocks)) + EXCLUDED * (vector - allowed)

        return times

    def lowest(self, product: Product, start: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The lowest eigenvalue and its vector, by Davidson's method.

        Each start has a random part, which gives it every symmetry.
        """
        diagonal, rng = self.diagonal, np.random.default_rng(0)
        if np.linalg.norm(self._allowed(rng.normal(size=len(diagonal)))) < 1e-6:  # no rotation is left
            return np.inf, diagonal
        weights = (diagonal - diagonal.min() + 0.3) ** -2.0
        starts = []
        for index in np.argsort(diagonal)[: 2 * ROOTS]:
            noise = weights * rng.normal(size=len(diagonal))
            starts.append(
                self._allowed(np.eye(1, len(diagonal), index)[0] + 0.5 * noise / np.linalg.norm(noise))
            )

        def precondition(residual: np.ndarray, value: float, *_: object) -> np.ndarray:
            return self._allowed(residual / np.maximum(diagonal - value, 0.1))

        _, values, vectors = lib.davidson1(
            lambda xs: [product(x) for x in xs],
            starts if start is None else [start, *starts[:ROOTS]],
            precondition,
            tol=RESIDUAL**2,
            tol_residual=RESIDUAL,
            nroots=min(ROOTS, len(diagonal)),
            max_space=40,
            verbose=0,
        )
        return float(values[0]), vectors[0]

    def _pack(self, rotation: np.ndarray) -> np.ndarray:
        elements = (adjoint(self._vectors) @ rotation @ self._vectors)[self._where]
        return np.concatenate([elements.real, elements.imag]) if self._complex else elements.real

    def _allowed(self, vector: np.ndarray) -> np.ndarray:
        """Without what symmetry forbids, and without the rigid rotations."""
        if self._system.has_symmetry:
            vector = self._pack(self.rotation(vector)[: len(self._vectors)])
        return vector - (self._rigid @ vector) @ self._rigid


def corrected(product: Product, vector: np.ndarray, exact: np.ndarray) -> Product:
    """`product` with the least symmetric change that makes it give `exact` for the unit `vector`."""
    error = exact - product(vector)
    error -= vector * (vector @ error) / 2
    return lambda x: product(x) + error * (vector @ x) + vector * (error @ x)
