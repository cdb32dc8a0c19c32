"""Where the spin lies, atom by atom, and the move that gives the atoms another pattern of spins."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle, product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..linalg.powers import power
from ..mixing.system import Point, System, adjoint
from ..model.frontier import DEPENDENT, levels_and_orbitals
from ..model.spin import PAULI

# Eh, beyond the method's wide gap. Levels this near the Fermi level of the spin-averaged Fock matrix are
# those that can hold an unpaired electron, and a potential of this size decides their spin.
MAGNETIC = 0.1
ACTIVE = 0.3  # share of the most magnetic atom's weight, from which an atom's spin is chosen too
NOISE = 0.5  # size of the potential's random part, relative to that with the atom's sign
MOST_CENTRES = 8  # whose patterns are all ranked; there are 2^8


@dataclass(frozen=True)
class SpinPattern:
    """The spin `populations` that the user has asked for. An atom whose spin does not matter has 0."""

    populations: tuple[float, ...]

    def lost_by(self, mol: Any, overlap: np.ndarray, dm: np.ndarray) -> list[int]:
        """The atoms on which the unrestricted density `dm` has not kept the sign and a good part of the
        spin."""
        wanted = np.array(self.populations)
        if dm.shape != (2, mol.nao, mol.nao) or len(wanted) != mol.natm:
            return []
        found = Atoms.of_molecule(mol, overlap).spins(dm[:, None])[0]
        is_centre = abs(wanted) > ACTIVE * abs(wanted).max()
        return np.flatnonzero(is_centre & (found * wanted < ACTIVE * wanted**2)).tolist()


class Atoms:
    """The atoms of a molecule or a cell, with the Löwdin basis of their functions."""

    def __init__(self, mol: Any, system: System) -> None:
        self._system, n = system, mol.nao
        self.has_spinors = system.shape[-1] != n
        self._overlap = system.overlap[:, :n, :n]
        self._root = power(self._overlap, 0.5)
        self._owners = np.repeat(np.arange(mol.natm), np.diff(mol.aoslice_by_atom()[:, 2:]).ravel())
        coords, self._electrons, self._spin = mol.atom_coords(), mol.nelectron, mol.spin
        distances = np.linalg.norm(coords - coords[:, None], axis=-1)
        self._closeness = 1 / np.where(distances > 0, distances, np.inf)

    @classmethod
    def of_molecule(cls, mol: Any, overlap: np.ndarray) -> "Atoms":
        """Outside a run, for spatial orbitals."""
        return cls(mol, System(overlap, overlap, np.eye(len(overlap))))

    def spins(self, dm: np.ndarray) -> np.ndarray:
        """The Löwdin population of alpha less beta electrons, as [component, atom]. Spinors have z, x and
        y."""
        n = len(self._owners)
        if self.has_spinors:
            densities = np.einsum("cts,ksitj->ckij", PAULI[1:], dm[0].reshape(-1, 2, n, 2, n))
        else:
            densities = dm[:1] - dm[-1:]
        return np.array([self._populations(density) for density in densities])

    def have_opposite_spins(self, dm: np.ndarray) -> bool:
        spins = self.spins(dm)
        return bool((spins.T @ spins).min() < -(ACTIVE**2))

    def operator(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the projectors on the atoms, each with its weight, in the atomic orbitals."""
        return (self._root * weights[self._owners]) @ self._root

    def localised(self, orbitals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A molecule's real `orbitals`, mixed so that each lies on few atoms, and the main atom of each.

        They become the eigenvectors of the operator that gives each atom its index.
        """
        lowdin = self._root[0] @ orbitals
        mixing = np.linalg.eigh(lowdin.T * self._owners @ lowdin)[1]
        owners = [np.bincount(self._owners, column**2).argmax() for column in (lowdin @ mixing).T]
        return orbitals @ mixing, np.array(owners, int)

    def spin_pattern(self, dm: np.ndarray) -> float:
        """sum m_A . m_B / r_AB over the pairs of atoms. No symmetry changes it, but turning one spin over
        does."""
        spins = self.spins(dm)
        return float(np.einsum("ca,ab,cb->", spins, self._closeness, spins) / 2)

    def polarised(self, point: Point, wide_gap: float, random: np.random.Generator) -> Iterator[Point]:
        """Points whose levels, when filled, give other patterns of spins. There is no end to them.

        Each has the spin-averaged Fock matrix, with a potential on its frontier levels that lowers one spin
        and raises the other. The potential has a sign for each magnetic atom, and a random part that deals
        the electrons within an atom anew. The patterns that best fit the total spin come first. When all
        have been tried, they come again with twice the random part, and then with four times.
        """
        fock, width = self._spin_average(point.fock), wide_gap + MAGNETIC
        windows = [self._window(s, f, width) for s, f in zip(self._overlap, fock, strict=True)]
        patterns = self._patterns(point.dm, np.array(windows), random)
        weighted, same_atom = np.array(windows) @ self._root, np.equal.outer(self._owners, self._owners)
        for number, signs in enumerate(cycle(patterns)):
            size = NOISE * 2 ** min(number // max(len(patterns), 2), 2)
            noise = random.normal(size=same_atom.shape) * same_atom
            noise = (noise + noise.T) / np.sqrt(8 * np.bincount(self._owners).max())  # its norm is about 1
            local = np.diag(signs[self._owners]) + size * noise
            potential = width * self._overlap @ weighted @ local @ adjoint(weighted) @ self._overlap
            yield self._with_potential(point, fock, potential)

    def _window(self, overlap: np.ndarray, fock: np.ndarray, width: float) -> np.ndarray:
        """sum_p g_p C_p C_p^T, with a Gaussian weight g about the Fermi level."""
        levels, orbitals = levels_and_orbitals(overlap, fock, DEPENDENT)
        middle = int(np.clip(round(self._electrons / 2), 1, len(levels))) - 1
        weights = np.exp(-(((levels - levels[middle : middle + 2].mean()) / width) ** 2) / 2)
        return (orbitals * weights) @ adjoint(orbitals)

    def _patterns(self, dm: np.ndarray, windows: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
        """An atom is magnetic if it has spin or, in a closed shell, frontier orbitals."""
        moments = np.linalg.norm(self.spins(dm), axis=0)
        if moments.max() < ACTIVE:
            moments = self._populations(windows @ self._overlap @ windows)
        centres = np.argsort(-moments.round(2), kind="stable")[:MOST_CENTRES]
        centres = centres[moments[centres] > ACTIVE * moments.max()]
        patterns = np.zeros((2 ** len(centres), len(moments)))
        patterns[:, centres] = list(product((1, -1), repeat=len(centres)))
        if not self._spin:  # turning all spins over changes nothing
            patterns = patterns[: len(patterns) // 2]
        misfits = abs(patterns @ moments - self._spin) / moments.max()
        return list(patterns[np.argsort(misfits + ACTIVE * random.random(len(misfits)))])

    def _spin_average(self, fock: np.ndarray) -> np.ndarray:
        n = len(self._owners)
        return (fock[0, :, :n, :n] + fock[0, :, n:, n:]) / 2 if self.has_spinors else fock.mean(axis=0)

    def _with_potential(self, point: Point, fock: np.ndarray, potential: np.ndarray) -> Point:
        spins = np.array([fock - potential, fock + potential])
        if self.has_spinors:
            spins = np.array([[block_diag(*pair) for pair in spins.swapaxes(0, 1)]])
        spins = spins if np.iscomplexobj(point.fock) else spins.real
        effective = spins[: len(point.effective)]  # restricted orbitals take the alpha spin's
        return replace(point, fock=np.broadcast_to(effective, point.fock.shape), effective=effective)

    def _populations(self, dm: np.ndarray) -> np.ndarray:
        diagonal = np.einsum("k,kij,kji->i", self._system.k_weights, self._root @ dm, self._root).real
        return np.bincount(self._owners, diagonal, len(self._closeness))
