"""How the SCF loop turns a Fock matrix into a density, repeated without touching the calculation."""

from typing import Any

import numpy as np
from pyscf import lib, scf

from ...compat import closures, private
from ...mixing.fractional import with_source
from ...mixing.problem import Problem
from ...mixing.rotations import Orbitals
from ...mixing.system import SAME_STATE, Point, System, adjoint
from ...support.threads import product
from .recognise import entropy_term, shares_frontier


class Occupations:
    """Diagonalises and fills, on a silent copy of `mf`.

    A user's ``get_occ`` may keep state, so it is never called. The orbitals that overlap most with
    the `present` density then take over its occupations. `level_shift` is the one that the loop will apply.

    Attributes
    ----------
    is_plain : bool
        No symmetry, restricted open shell or dropped function bears on how the levels are found.
    """

    def __init__(
        self, mf: Any, system: System, problem: Problem, present: np.ndarray, level_shift: Any = 0.0
    ) -> None:
        self._level_shift = level_shift
        self._mf = silent_copy(mf)
        vars(self._mf).pop("get_occ", None)  # frac_occ fills as the class does, while it shares nothing
        self.follows_rule = problem.known_occupations or problem.minimises
        if not self.follows_rule and shares_frontier(mf) and (arguments := closures.frac_occ_arguments(mf)):
            scf.addons.frac_occ(self._mf, arguments[0])
            self.follows_rule = True
        self._system, self.problem, self._present = system, problem, present
        blocks = list(system.basis) if system.has_k_points else [system.basis]
        self.is_plain = not (
            system.open_shell
            or any(hasattr(x, "orbsym") or x.shape[0] != x.shape[1] for x in blocks)
            or private.has_own_eig(mf)
            or mf.mol.symmetry
            or len(system.overlap[0]) > 2 * mf.mol.nao  # PySCF rescales the small component
        )

    def __call__(self, point: Point) -> tuple[np.ndarray, float]:
        """The density for `point`'s Fock matrix, and its energy offset."""
        if not self.follows_rule:
            return self._by_overlap(point), 0.0
        mf, system = self._mf, self._system
        if self.is_plain:
            return self._in_numpy(point)
        energies, orbitals = orbitals_of(mf, system, point, self.problem.cylindrical)
        occupations = mf.get_occ(energies, orbitals)
        dm = system.blocks(mf.make_rdm1(orbitals, occupations))
        return dm, self.problem.energy_offset(system, dm, entropy_term(mf))

    def shifted(self, point: Point) -> Point:
        """With the level shift about its own density. Under smearing, a point has that already."""
        if self.problem.fractional:
            return point
        return point.shifted(self._system.loop_shift(self._level_shift, point.dm))

    def with_shift(self, point: Point) -> tuple[np.ndarray, float]:
        """As a call, for the `shifted` point."""
        return self(self.shifted(point))

    def shift_in_problem(self, dm: np.ndarray) -> np.ndarray | float:
        """Under smearing the level shift changes the occupations, and so is a part of the problem."""
        return self._system.loop_shift(self._level_shift, dm) if self.problem.fractional else 0.0

    def as_observed(self, point: Point, source: np.ndarray) -> Point:
        """The `point` that filling `source` has given, with the residual that this problem has."""
        return with_source(self._system, point, source) if self.problem.fractional else point

    def _in_numpy(self, point: Point) -> tuple[np.ndarray, float]:
        """The same as PySCF's ``eig`` and ``make_rdm1``, but all in the one BLAS that may use threads."""
        system = self._system
        energies, vectors = np.linalg.eigh(system.to_orthonormal(point.effective))
        orbitals = product(system.x, vectors)
        occupations = self._mf.get_occ(energies.reshape(system.shape[:-1]), system.native(orbitals))
        occupations = np.reshape(occupations, energies.shape)
        used = occupations.any(axis=(0, 1))
        orbitals = orbitals[..., used]
        dm = (orbitals * occupations[..., None, used]) @ adjoint(orbitals)
        return dm, self.problem.energy_offset(system, dm, entropy_term(self._mf))

    def _by_overlap(self, point: Point) -> np.ndarray:
        system = self._system
        levels = system.fock_error(point.effective).reshape(-1, len(system.x), *system.x.shape[-1:] * 2)
        vectors, present = np.linalg.eigh(levels)[1], system.orthonormal(self._present)
        shares = (vectors.conj() * (present @ vectors)).sum(axis=-2).real
        occupations = np.take_along_axis(np.linalg.eigvalsh(present), shares.argsort().argsort(), axis=-1)
        orbitals = system.x @ vectors
        return (orbitals * occupations[..., None, :]) @ adjoint(orbitals)


def silent_copy(mf: Any) -> Any:
    """For Fock builds at the present geometry, within one call. They leave `mf` and its solvent as they are.

    It shares the grids and the integrals of `mf`. A copy that is run or handed out is an `independent_copy`.
    """
    copy = mf.view(type(mf)).set(verbose=0, scf_summary={})
    if getattr(mf, "with_solvent", None) is not None:
        results = {name: dict(value) for name, value in vars(mf.with_solvent).items() if type(value) is dict}
        copy.with_solvent = mf.with_solvent.view(type(mf.with_solvent)).set(**results)
    return copy


def loop_point(system: System, fock: Any, dm: Any) -> Point:
    """The point for the loop's own matrices. Those of a restricted open shell have both spins' densities."""
    return system.point(fock, np.sum(dm, axis=0) if system.open_shell else dm)


def orbitals_of(mf: Any, system: System, point: Point, uneven: bool) -> tuple[Any, Any]:
    """The orbital energies and coefficients of `point`. They are from the loop's own ``eig``, unless the x
    and y orbitals of a linear molecule may be `uneven`."""
    if uneven:
        return eig_by_irrep(_as_pyscf(system, point), system.basis)
    s = system.overlap if system.has_k_points else system.overlap[0]
    return mf.eig(_as_pyscf(system, point), s, x=system.basis)


def eig_by_irrep(fock: Any, x: Any) -> tuple[Any, Any]:
    """As PySCF's ``eig`` in a group without degenerate irreps, for the labelled orthonormal basis `x`."""
    if np.ndim(fock) == 3:
        (ea, ca), (eb, cb) = (eig_by_irrep(spin, x) for spin in fock)
        return np.array([ea, eb]), (ca, cb)
    energies, orbitals = np.zeros(x.shape[1]), np.zeros(x.shape, np.result_type(fock, x))
    for irrep in set(x.orbsym):
        block = np.asarray(x)[:, x.orbsym == irrep]
        energies[x.orbsym == irrep], vectors = np.linalg.eigh(adjoint(block) @ np.asarray(fock) @ block)
        orbitals[:, x.orbsym == irrep] = block @ vectors
    if getattr(fock, "focka", None) is not None:
        alpha, beta = ((orbitals.conj() * (f @ orbitals)).sum(axis=0).real for f in (fock.focka, fock.fockb))
        energies = lib.tag_array(energies, mo_ea=alpha, mo_eb=beta)
    return energies, lib.tag_array(orbitals, orbsym=x.orbsym)


def _as_pyscf(system: System, point: Point) -> Any:
    fock = system.native(point.effective)
    if not system.open_shell:
        return fock
    return lib.tag_array(
        fock, focka=point.fock[0].reshape(fock.shape), fockb=point.fock[1].reshape(fock.shape)
    )


def canonical_orbitals(mf: Any, system: System, orbitals: Orbitals, uneven: bool) -> tuple[Any, Any, Any]:
    """``mo_energy``, ``mo_coeff`` and ``mo_occ`` for these `orbitals`, the occupied ones first."""
    plain, ordered = orbitals.settled(), orbitals.settled(ordered=True)
    energies, coefficients = orbitals_of(mf, system, ordered, uneven)
    occupations = silent_copy(mf).get_occ(np.array(energies) if system.open_shell else energies, coefficients)

    def levels(fock: np.ndarray) -> np.ndarray:
        c = np.reshape(coefficients, (*fock.shape[:-1], -1))
        return (c.conj() * (fock @ c)).sum(axis=-2).real.reshape(np.shape(energies))

    # Only the raise is taken off: PySCF marks the functions that a k-point has dropped by huge energies.
    energies = np.asarray(energies) - levels(ordered.effective - plain.effective)
    if system.open_shell:
        energies = lib.tag_array(energies, mo_ea=levels(plain.fock[:1]), mo_eb=levels(plain.fock[1:]))
    return energies, coefficients, occupations


def orbitals_by_energy(mf: Any, system: System, orbitals: Orbitals, uneven: bool) -> tuple[Any, Any, Any]:
    """As `canonical_orbitals`, but in the order of their energies, which a user's rule for filling
    expects."""
    point = orbitals.settled()
    energies, coefficients = orbitals_of(mf, system, point, uneven)
    dm = point.dm.sum(axis=0, keepdims=True) if system.open_shell else point.dm
    c = system.overlap @ np.reshape(coefficients, (*dm.shape[:-1], -1))
    occupations = (c.conj() * (dm @ c)).sum(axis=-2).real.round()
    return energies, coefficients, abs(occupations).reshape(np.shape(energies))


def keeps_state(mf: Any, system: System, problem: Problem, point: Point, level_shift: Any) -> bool:
    """Whether filling the levels of `point`, under this `level_shift`, gives the same state."""
    fill = Occupations(mf, system, problem, point.dm, level_shift)
    return system.distance(fill.with_shift(point)[0], point.dm) < SAME_STATE
