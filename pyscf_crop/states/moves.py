"""Moves: small functions from a state's density to the densities from which other states may be reached.

They come from the state's own low excitations, and so need no list of elements or shells.
"""

from collections.abc import Iterator

import numpy as np

from ..mixing.rotations import Orbitals, rotated
from ..mixing.system import Point, System, adjoint
from ..model.interface import WIDE_GAP
from ..model.response import ResponseModel

# Eh. In a random rotation, the angle of an excitation falls by a factor e over this energy. That is about the
# spread of the terms of one open shell.
SPREAD = 0.05
ANGLE = 1.35  # radians; nearly a swap, but off the saddle point that symmetry puts at a right angle
SAME_ENERGY = 1e-3  # Eh; two excitations that are this near are taken to be related by symmetry


class Frontier:
    """The excitations of one electron from the state at a `point`.

    Attributes
    ----------
    energies : ndarray
        [spin, k-point, a, i]: e_a - e_i - c (ii|aa), with the share c of exact exchange. That attraction of
        electron and hole matters: in Hartree-Fock it is 0.8 Eh within a 3d shell, and 0.2 from 4s to 4p.
        Infinity marks what is no such excitation.
    """

    def __init__(self, system: System, point: Point, orbitals: Orbitals, model: ResponseModel) -> None:
        self._system, self._point, self._orbitals = system, point, orbitals
        self._coefficients = system.x @ orbitals.vectors
        self.energies = np.full(orbitals.gaps.shape, np.inf)
        for spin, k in np.ndindex(orbitals.levels.shape[:2]):
            own, levels = 0 if system.open_shell else spin, orbitals.levels[spin, k]
            is_filled, c = orbitals.occupations[spin, k] > 0, self._coefficients[own, k]
            holes, electrons = (
                np.flatnonzero(is_filled),
                np.flatnonzero(~is_filled & orbitals.present[own, k]),
            )
            if len(holes) and len(electrons):
                attraction = model.attraction(c[:, holes], c[:, electrons]).T
                pairs = np.ix_(electrons, holes)
                self.energies[own, k][pairs] = levels[electrons, None] - levels[holes] - attraction
        self._costs = self.energies * (
            orbitals.steps.clip(1) if system.open_shell else 1
        )  # of a rotation, which may move two electrons
        if system.open_shell:  # a rotation from a closed into an empty orbital moves two electrons
            self.energies[orbitals.steps != 1] = np.inf

    @property
    def low_excitations(self) -> int:
        """How many are so low that another state may lie close to this one."""
        return int((self.energies < WIDE_GAP).sum())

    def shaken(self, random: np.random.Generator, spread: float = SPREAD) -> np.ndarray | None:
        """The density after a random rotation, mostly along the low excitations, that keeps the point group.

        The random numbers belong to the atomic orbitals, so the result does not depend on the orbitals'
        signs.
        """
        system, vectors = self._system, self._orbitals.vectors
        energies = self._costs.clip(0)
        overlaps = system.overlap @ self._coefficients
        numbers = random.normal(size=(len(vectors), *system.overlap.shape))
        angles = adjoint(overlaps) @ numbers @ overlaps * np.exp(-(energies - energies.min()) / spread)
        rotation = system.symmetric_part(vectors @ (angles - adjoint(angles)) @ adjoint(vectors))
        largest = np.linalg.norm(rotation, 2, axis=(-2, -1)).max()
        if largest < 1e-9:  # the point group, or the size of the basis, leaves no rotation
            return None
        return rotated(system, self._point.dm, 2 * np.tan(ANGLE / 2) / largest * rotation)

    def swapped(self, both_spins: bool, across_irreps: bool, within_irreps: bool) -> Iterator[np.ndarray]:
        """The densities in which a filled and an empty orbital have changed places, the lowest pairs first.

        These keep whatever symmetry the state has. With `both_spins`, a closed shell stays one.
        """
        energies, last = self.energies[:1] if both_spins else self.energies, (-1, -np.inf)
        for index in np.argsort(energies, axis=None)[: np.isfinite(energies).sum()]:
            pair = tuple(map(int, np.unravel_index(index, energies.shape)))
            if pair[0] == last[0] and energies[pair] - last[1] < SAME_ENERGY:
                continue
            if within_irreps if self._orbitals.may_mix(pair) else across_irreps:
                last, dm = (pair[0], energies[pair]), self._orbitals.turned(pair, np.pi / 2)
                yield np.concatenate([dm[:1]] * len(dm)) if both_spins else dm
