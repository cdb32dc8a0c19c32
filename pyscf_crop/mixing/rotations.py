"""Orbital rotations D -> exp(K) D exp(-K), with K anti-Hermitian and laid out like the commutator."""

import numpy as np

from .system import Point, System, adjoint

APART = 1e4  # Eh; lowers the occupied levels so far that diagonalising leaves the density as it is


class Orbitals:
    """The orbitals of a point with whole occupations, canonical within each occupation.

    To second order, a rotation K changes the energy by <K, r> + <K, H K> / 2, with the commutator r and
    the inner product `System.overlap_of`.

    Attributes
    ----------
    vectors : ndarray
        The orbitals, in the orthonormal basis.
    steps : ndarray
        n_q - n_p, summed over the spins of a restricted open shell; 0 where a rotation changes nothing.
    gaps : ndarray
        The diagonal of H without the response of the potential: (e_p - e_q)(n_q - n_p).
    """

    def __init__(self, system: System, point: Point) -> None:
        self._system = system
        density, fock = system.orthonormal(point.dm), adjoint(system.x) @ point.fock @ system.x
        self.vectors = np.linalg.eigh(self._shared(fock - APART * density))[1]
        levels, occupations = (
            (self.vectors.conj() * (m @ self.vectors)).sum(axis=-2).real for m in (fock, density)
        )
        self.levels, self.occupations = levels, occupations.round()
        steps = self.occupations[..., None, :] - self.occupations[..., :, None]
        self.steps = self._shared(steps)
        self.gaps = self._shared((levels[..., :, None] - levels[..., None, :]) * steps)

    def precondition(self, residual: np.ndarray, floor: float) -> np.ndarray:
        """`residual` divided by the gaps, of which none counts as less than `floor`."""
        blocks = adjoint(self.vectors) @ residual.reshape(self.vectors.shape) @ self.vectors
        blocks *= (self.steps != 0) / np.maximum(self.gaps, floor)
        return self._system.symmetric_part(self.vectors @ blocks @ adjoint(self.vectors)).ravel()

    def _shared(self, blocks: np.ndarray) -> np.ndarray:
        return blocks.sum(axis=0, keepdims=True) if self._system.open_shell else blocks


def unitary(rotation: np.ndarray) -> np.ndarray:
    """exp(K), in Cayley's form."""
    one = np.eye(rotation.shape[-1])
    return np.linalg.solve(one - rotation / 2, one + rotation / 2)


def rotated(system: System, dm: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """`dm` after the `rotation`, which may be flat."""
    density = system.orthonormal(dm)
    u = unitary(rotation.reshape(-1, *density.shape[1:]))
    return system.x @ (u @ density @ adjoint(u)) @ adjoint(system.x)
