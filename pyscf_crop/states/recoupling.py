"""The move that keeps the singly occupied orbitals, and lets two of them exchange their spins.

An unrestricted solution can hold unpaired electrons of both spins on one atom, against Hund's rule. That may
be a true minimum, since no rotation of the orbitals turns a spin over. And an atom whose spins cancel does
not count as magnetic, so the patterns of spins leave it alone.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from ..mixing.system import Point, System
from ..model.surface import Surface
from .spins import Atoms

# The eigenvalue of the spin density from which an orbital counts as singly occupied. Two electrons whose
# orbitals have the overlap T give +-sqrt(1 - T^2), so this lies halfway between a bond and a broken one.
UNPAIRED = np.sqrt(0.5)


def recoupled(surface: Surface, point: Point, atoms: Atoms) -> Point | None:
    """A point whose levels, when filled, give the lowest state that one exchange of spins leads to.

    It is None unless the `point` has real unrestricted orbitals, and an atom that breaks Hund's rule.
    """
    system = surface.system
    if system.open_shell or point.dm.shape[:2] != (2, 1) or np.iscomplexobj(point.dm):
        return None
    spins, vectors = np.linalg.eigh(system.orthonormal(point.dm[0] - point.dm[1])[0])
    up, up_atoms = _localised(system.x[0] @ vectors[:, spins > UNPAIRED], point, atoms)
    down, down_atoms = _localised(system.x[0] @ vectors[:, spins < -UNPAIRED], point, atoms)
    if not set(up_atoms) & set(down_atoms):
        return None
    dm = _best_exchange(surface, surface(_with_whole_spins(system, point.dm, up, down)), up, down)
    return replace(point, dm=dm, effective=-system.overlap @ dm @ system.overlap)


def _localised(orbitals: np.ndarray, point: Point, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """These `orbitals` after localising them, and the atom on which each lies.

    Those on one atom are told apart by their exchange splitting, which separates a d orbital from an s.
    """
    orbitals, owners = atoms.localised(orbitals)
    splitting = point.fock[1, 0] - point.fock[0, 0]
    for atom in set(owners):
        own = orbitals[:, owners == atom]
        orbitals[:, owners == atom] = own @ np.linalg.eigh(own.T @ splitting @ own)[1]
    return orbitals, owners


def _with_whole_spins(system: System, dm: np.ndarray, up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The density in which each orbital of `up` holds one alpha electron alone, and of `down` one beta."""
    unpaired = np.array([[up @ up.T], [down @ down.T]])
    rest = np.eye(len(up)) - unpaired.sum(axis=(0, 1)) @ system.overlap[0]
    return rest @ dm @ rest.T + unpaired


def _best_exchange(surface: Surface, start: Point, up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The density of `start`, with the spins of one orbital of `up` and one of `down` turned over.

    The model is evaluated once for each orbital, with that one's spin turned. To second order, this gives the
    energy of turning any two.
    """
    to_beta = np.array([-1.0, 1.0]).reshape(2, 1, 1, 1)
    orbitals, signs = np.hstack([up, down]), np.repeat([1, -1], [up.shape[1], down.shape[1]])

    def flip(i: int) -> np.ndarray:
        return signs[i] * to_beta * np.outer(orbitals[:, i], orbitals[:, i])

    def first_order_costs(fock: np.ndarray) -> np.ndarray:
        return signs * (orbitals * ((fock[1, 0] - fock[0, 0]) @ orbitals)).sum(axis=0)

    slopes = first_order_costs(start.fock)
    couplings = np.array(
        [first_order_costs(surface.fock(start.dm + flip(i))) - slopes for i in range(len(signs))]
    )

    def cost(pair: tuple[int, int]) -> float:
        return float(slopes[list(pair)].sum() + couplings[np.ix_(pair, pair)].sum() / 2)

    i, j = min(product(range(up.shape[1]), range(up.shape[1], len(signs))), key=cost)
    return start.dm + flip(i) + flip(j)
