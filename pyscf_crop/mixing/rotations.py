"""Orbital rotations D -> exp(K) D exp(-K), with K anti-Hermitian and laid out like the commutator."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..support.threads import product
from .system import Point, System, adjoint

LEAST_GAP = 0.1  # Eh; the response of the potential adds about this much to a smaller gap


class Orbitals:
    """The orbitals of a point with whole occupations, canonical within each occupation.

    To second order, a rotation K changes the energy by <K, r> + <K, H K> / 2, with the commutator r and
    the inner product `System.overlap_of`.

    Attributes
    ----------
    vectors, density : ndarray
        The orbitals and their density, in the orthonormal basis.
    present : ndarray
        False for the orbitals that are only the padding of X.
    steps : ndarray
        n_q - n_p, summed over the spins of a restricted open shell; 0 where a rotation changes nothing.
    gaps : ndarray
        The diagonal of H without the response of the potential: (e_p - e_q)(n_q - n_p).
    """

    def __init__(self, system: System, point: Point) -> None:
        self._system, self._point = system, point
        density, fock = system.orthonormal(point.dm), system.to_orthonormal(point.fock)
        within, projectors = self._shared(fock), density / system.capacity(point.dm)
        for projector in projectors[:, None] if system.open_shell else [projectors]:
            coupling = product(projector, within, np.eye(within.shape[-1]) - projector)
            within = within - coupling - adjoint(coupling)
        apart = 3 * np.linalg.norm(within) + 1  # keeps the levels of each occupation to themselves
        self.vectors = np.linalg.eigh(system.symmetric_part(within - apart * self._shared(projectors)))[1]
        levels, occupations = (
            (self.vectors.conj() * product(m, self.vectors)).sum(axis=-2).real for m in (fock, density)
        )
        self.density, self.levels, self.occupations = density, levels, occupations.round()
        steps = self.occupations[..., None, :] - self.occupations[..., :, None]
        self.steps = self._shared(steps)
        self.present = (abs(self.vectors) ** 2 * (system.x != 0).max(axis=-2)[..., None]).sum(axis=-2) > 1e-12
        self.gaps = self._shared((levels[..., :, None] - levels[..., None, :]) * steps)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """`residual` divided by the gaps, of which none counts as less than `LEAST_GAP`."""
        return self.part(residual, (self.steps != 0) / np.maximum(self.gaps, LEAST_GAP))

    def part(self, flat: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """A residual or a rotation, with its element for each pair of orbitals multiplied by a factor."""
        blocks = product(adjoint(self.vectors), flat.reshape(self.vectors.shape), self.vectors) * factors
        return self._system.symmetric_part(product(self.vectors, blocks, adjoint(self.vectors))).ravel()

    @property
    def filled_count(self) -> int:
        """The most orbitals that any spin or k-point fills. They come first."""
        return int(np.count_nonzero(self.occupations.any(axis=(0, 1))))

    @property
    def homo_lumo_gap(self) -> float:
        """The smallest of any spin. It is negative if the aufbau rule is violated."""
        return -self._inversion(self.levels, self.occupations)

    @property
    def occupied_levels(self) -> np.ndarray:
        """Those of all spins and k-points, sorted. No symmetry operation changes them."""
        return np.sort(self.levels[self.occupations > 0])

    def squared_way_to(self, dm: np.ndarray) -> float:
        """`System.squared_length` of the change to a density with the same occupations, in n^2 operations."""
        projector, own = self._projector
        return 2 * (own - self._system.trace(projector, dm))

    @cached_property
    def _projector(self) -> tuple[np.ndarray, float]:
        """The operator that counts the electrons in the filled orbitals, and their own number."""
        projector = self._system.from_orthonormal(self.density / self.occupations.max(initial=1))
        return projector, self._system.trace(projector, self._point.dm)

    def settled(self, ordered: bool = False) -> Point:
        """The point, with a matrix to diagonalise that has these orbitals. If `ordered`, the levels are
        raised as far as it takes to put them in the order of their occupations."""
        return replace(self._point, effective=self._matrix(LEAST_GAP / 10 if ordered else -np.inf))

    def separated_levels(self) -> np.ndarray:
        """A matrix that has these orbitals, with the levels raised so that no gap is under `LEAST_GAP`."""
        return self._matrix(LEAST_GAP)

    def may_mix(self, pair: tuple[int, ...]) -> bool:
        """Whether the two orbitals of a `pair` have the same symmetry."""
        return bool(np.linalg.norm(self._system.symmetric_part(self._generator(pair))) > 1)

    def turned(self, pair: tuple[int, ...], angle: float) -> np.ndarray:
        """The density after turning the two orbitals of a `pair` into each other."""
        return rotated(self._system, self._point.dm, 2 * np.tan(angle / 2) * self._generator(pair))

    def _matrix(self, least_gap: float) -> np.ndarray:
        """If the gap between two occupations is under `least_gap`, it is opened to `LEAST_GAP` or more."""
        system, filling = self._system, self._shared(self.occupations)
        levels = self.levels.mean(axis=0, keepdims=True) if system.open_shell else self.levels
        if (inversion := self._inversion(levels, filling)) > -least_gap:
            levels = levels + (inversion + LEAST_GAP) * (filling.max() - filling)
        return system.from_orthonormal(product(self.vectors * levels[..., None, :], adjoint(self.vectors)))

    def _generator(self, pair: tuple[int, ...]) -> np.ndarray:
        blocks = np.zeros_like(self.vectors)
        blocks[pair] = 1
        return self.vectors @ (blocks - adjoint(blocks)) @ adjoint(self.vectors)

    def _inversion(self, levels: np.ndarray, filling: np.ndarray) -> float:
        present = np.broadcast_to(self.present, levels.shape)
        return max(
            e[p & (n >= least)].max(initial=-np.inf) - e[p & (n < least)].min(initial=np.inf)
            for e, n, p in zip(levels, filling, present, strict=True)
            for least in (1, 2)
        )

    def _shared(self, blocks: np.ndarray) -> np.ndarray:
        return blocks.sum(axis=0, keepdims=True) if self._system.open_shell else blocks


def unitary(rotation: np.ndarray) -> np.ndarray:
    """exp(K), in Cayley's form."""
    one = np.eye(rotation.shape[-1])
    return np.linalg.solve(one - rotation / 2, one + rotation / 2)


def rotated(system: System, dm: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """`dm` after the `rotation`, which may be flat."""
    density = system.orthonormal(dm)
    turned = product(system.x, unitary(rotation.reshape(-1, *density.shape[1:])))
    return product(turned, density, adjoint(turned))
