"""How the SCF loop turns a Fock matrix into a density, repeated without touching the calculation."""

from typing import Any

import numpy as np
from pyscf import lib

from .. import private
from ..mixing.problem import Problem
from ..mixing.system import Point, System, adjoint
from .recognise import entropy_term


class Occupations:
    """Diagonalises and fills, on a silent copy of `mf`.

    A replaced ``get_occ`` may keep state, so it is never called. The orbitals that overlap most with
    the `present` density then take over its occupations.
    """

    def __init__(self, mf: Any, system: System, problem: Problem, present: np.ndarray) -> None:
        self._mf = silent_copy(mf)
        self._system, self._problem, self._present = system, problem, present
        blocks = list(system.basis) if system.has_k_points else [system.basis]
        self._is_plain = not (
            system.open_shell
            or any(hasattr(x, "orbsym") or x.shape[0] != x.shape[1] for x in blocks)
            or private.has_own_eig(mf)
            or mf.mol.symmetry
            or len(system.overlap[0]) > 2 * mf.mol.nao  # PySCF rescales the small component
        )

    def __call__(self, point: Point, swap: int | None = None) -> tuple[np.ndarray, float]:
        """The density for `point`'s Fock matrix, and its energy offset.

        `swap` names a spin whose HOMO and LUMO trade occupations.
        """
        if not self._problem.known_occupations:
            return self._by_overlap(point), 0.0
        mf, system = self._mf, self._system
        if self._is_plain and swap is None:
            return self._in_numpy(point)
        energies, orbitals = orbitals_of(mf, system, point)
        occupations = mf.get_occ(energies, orbitals)
        if swap is not None:
            occupations = _swap_frontier(occupations, energies, len(point.dm), swap)
        dm = system.blocks(mf.make_rdm1(orbitals, occupations))
        return dm, self._problem.energy_offset(system, dm, entropy_term(mf))

    def _in_numpy(self, point: Point) -> tuple[np.ndarray, float]:
        """The same as PySCF's ``eig`` and ``make_rdm1``, but all in the one BLAS that may use threads."""
        system = self._system
        energies, vectors = np.linalg.eigh(adjoint(system.x) @ point.effective @ system.x)
        orbitals = system.x @ vectors
        occupations = self._mf.get_occ(energies.reshape(system.shape[:-1]), system.native(orbitals))
        occupations = np.reshape(occupations, energies.shape)
        used = occupations.any(axis=(0, 1))
        orbitals = orbitals[..., used]
        dm = (orbitals * occupations[..., None, used]) @ adjoint(orbitals)
        return dm, self._problem.energy_offset(system, dm, entropy_term(self._mf))

    def _by_overlap(self, point: Point) -> np.ndarray:
        system = self._system
        levels = system.fock_error(point.effective).reshape(-1, len(system.x), *system.x.shape[-1:] * 2)
        vectors, present = np.linalg.eigh(levels)[1], system.orthonormal(self._present)
        shares = (vectors.conj() * (present @ vectors)).sum(axis=-2).real
        occupations = np.take_along_axis(np.linalg.eigvalsh(present), shares.argsort().argsort(), axis=-1)
        orbitals = system.x @ vectors
        return (orbitals * occupations[..., None, :]) @ adjoint(orbitals)


def silent_copy(mf: Any) -> Any:
    """A copy whose Fock builds leave `mf` and its solvent as they are."""
    copy = mf.view(type(mf)).set(verbose=0, scf_summary={})
    if getattr(mf, "with_solvent", None) is not None:
        copy.with_solvent = mf.with_solvent.view(type(mf.with_solvent))
    return copy


def loop_point(system: System, fock: Any, dm: Any) -> Point:
    """The point for the loop's own matrices. Those of a restricted open shell have both spins' densities."""
    return system.point(fock, np.sum(dm, axis=0) if system.open_shell else dm)


def orbitals_of(mf: Any, system: System, point: Point) -> tuple[Any, Any]:
    """The orbital energies and coefficients of `point`, from the loop's own ``eig``."""
    s = system.overlap if system.has_k_points else system.overlap[0]
    fock = system.native(point.effective)
    if system.open_shell:
        fock = lib.tag_array(fock, focka=point.fock[0].reshape(s.shape), fockb=point.fock[1].reshape(s.shape))
    return mf.eig(fock, s, **{"x": system.basis} if hasattr(mf, "check_linear_dependency") else {})


def _swap_frontier(occupations: Any, energies: Any, spins: int, spin: int) -> np.ndarray:
    swapped = np.array(occupations)
    numbers, levels = swapped.reshape(spins, -1)[spin], np.reshape(energies, (spins, -1))[spin]
    full, empty = np.flatnonzero(numbers), np.flatnonzero(numbers == 0)
    if full.size and empty.size:
        pair = [full[levels[full].argmax()], empty[levels[empty].argmin()]]
        numbers[pair] = numbers[pair[::-1]]
    return swapped
