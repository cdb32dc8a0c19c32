"""The model's energy for any orbitals: fitted integrals, plus their error at the last real build.

Write Delta for real minus fitted, G for J - K/2, Dc and Da for the core and active densities, d for the
two-particle density matrix, and a prime for what belongs to that build. Then the model adds

    tr[(Dc + Da) Delta G(Dc')] + tr[Dc Delta G(Da')] - tr[Dc' Delta G(Dc'/2 + Da')]
    + 1/2 sum d_tuvw [Delta(tu|v'w') + Delta(t'u'|vw) - Delta(t'u'|v'w')].

At that build's orbitals, this gives the real energy, the real CI Hamiltonian and the real orbital gradient.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import lib
from scipy.linalg import expm

from ..compat import private
from ..model.interface import NotApplicable
from .ci import CISolver, CIState, energy_of
from .fitted import FittedIntegrals
from .real_build import Potentials
from .scf_error import scf_error


@dataclass(frozen=True)
class Wavefunction:
    """The orbitals `mo` with a solution of the CI. A rotation X[p, q] mixes p into the occupied orbital q.

    Attributes
    ----------
    residual : ndarray
        dE/dX, for the rotations that are allowed.
    general : ndarray
        The generalised Fock matrix's columns for the core and the active orbitals.
    """

    mo: np.ndarray
    energy: float
    residual: np.ndarray
    general: np.ndarray
    ci: CIState

    @property
    def norm(self) -> float:
        """Of the orbital gradient as PySCF defines it, which is half the derivative."""
        return float(np.linalg.norm(self.residual)) / 2

    @property
    def noise(self) -> float:
        """How far the energy may be off, through the CI's tolerance and rounding."""
        return 10 * self.ci.tolerance + 1e-14 * abs(self.energy)


@dataclass(frozen=True)
class Correction:
    """The `errors` Delta of a real build, Delta(t'u'|v'w'), and the constant of the energy."""

    errors: Potentials
    eri: np.ndarray
    constant: float


class CASSurface:
    """For the CASSCF object `mc`.

    Attributes
    ----------
    allowed : ndarray
        Which elements of a rotation may differ from zero, by the point group, ``frozen`` and the like.
    fock : ndarray
        h + G(Dc + Da) in the atomic orbitals: the real one of the last real build, or before that the
        start's.
    steps : int
        The evaluations so far.
    """

    def __init__(self, mc: Any, nmo: int, integrals: FittedIntegrals, solver: CISolver) -> None:
        self.integrals, self.solver, self.steps = integrals, solver, 0
        self.ncore, self.nocc = mc.ncore, mc.ncore + mc.ncas
        self.allowed = mc.uniq_var_indices(nmo, mc.ncore, mc.ncas, mc.frozen)[:, : self.nocc]
        self.overlap, self._hcore, self._nuclear = (
            private.reference(mc).get_ovlp(),
            mc.get_hcore(),
            mc.energy_nuc(),
        )
        self._small_rotation, self._square = mc.small_rot_tol, lib.square_mat_in_trilu_indices(mc.ncas)
        self._correction: Correction | None = None
        if np.iscomplexobj(self._hcore):
            raise NotApplicable("the Hamiltonian is complex")
        self.fock, self._scf_error = self._hcore, scf_error(mc, integrals, self._hcore, self.overlap)

    def split(self, mo: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The core and the active orbitals."""
        return mo[:, : self.ncore], mo[:, self.ncore : self.nocc]

    def begin(self, mo: np.ndarray, tolerance: float) -> Wavefunction:
        point = self.at(mo, None, tolerance)
        fitted = self.integrals.potentials(*self.split(mo), point.ci.dm1)
        self.fock = self._hcore + fitted.core + fitted.active
        return point

    def correct(self, point: Wavefunction, real: Potentials) -> None:
        """Make the model exact at this `point`, where the `real` build was made."""
        core, active = self.split(point.mo)
        errors = real - self.integrals.potentials(core, active, point.ci.dm1)
        constant = -np.vdot(core, (errors.core + 2 * errors.active) @ core)
        self._correction = Correction(
            errors, (active.T @ errors.pairs @ active)[self._square], float(constant)
        )
        self.fock, self._scf_error = self._hcore + real.core + real.active, np.zeros_like(self._hcore)

    def rotated(self, mo: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        generator = np.zeros((mo.shape[1],) * 2)
        generator[:, : self.nocc] = rotation
        return mo @ expm(generator - generator.T)

    def at(self, mo: np.ndarray, last: Wavefunction | None, tolerance: float | None) -> Wavefunction:
        """Solve the CI to this `tolerance`, from the `last` solution. With None, that solution is kept as it
        is."""
        self.steps += 1
        ncore, (core, active), correction = self.ncore, self.split(mo), self._correction
        occupied, transformed = mo[:, : self.nocc], self.integrals.transformed(core, active)
        one_electron = (self._hcore + self._scf_error) @ occupied
        inactive = one_electron + transformed.core_potential
        core_energy = self._nuclear + np.vdot(core, (one_electron + inactive)[:, :ncore])
        eri = np.tensordot(transformed.full[ncore:], transformed.full[ncore:], (2, 2))
        if correction:
            errors = correction.errors
            core_energy += 2 * np.vdot(core, (errors.core + errors.active) @ core) + correction.constant
            inactive += errors.core @ occupied
            half_errors = (errors.pairs @ active)[self._square]  # Delta(v'w'|mu u)
            cross = active.T @ half_errors
            eri += cross + cross.transpose(2, 3, 0, 1) - correction.eri
        h1 = active.T @ inactive[:, ncore:]

        if tolerance is None:
            assert last is not None
            ci = last.ci
            energy = core_energy + energy_of(h1, eri, ci.dm1, ci.dm2) + ci.rest
        else:
            is_near = last is not None and not self.solver.is_exact and self._is_near(mo, last.mo)
            ci = self.solver.solve(h1, eri, float(core_energy), last.ci if last else None, tolerance, is_near)
            energy = core_energy + ci.energy

        on_core, on_active = self.integrals.active_terms(transformed, core, ci.dm1, ci.dm2)
        if correction:
            on_core += errors.active @ core
            on_active += np.tensordot(half_errors, ci.dm2, ((0, 1, 3), (2, 3, 1)))
        general = mo.T @ np.hstack(
            [2 * (inactive[:, :ncore] + on_core), inactive[:, ncore:] @ ci.dm1 + on_active]
        )
        derivative = 2 * general
        derivative[: self.nocc] -= 2 * general[: self.nocc].T
        return Wavefunction(mo, float(energy), derivative * self.allowed, general, ci)

    def _is_near(self, mo: np.ndarray, other: np.ndarray) -> bool:
        return bool(abs(np.triu(other.T @ self.overlap @ mo, 1)).max() < self._small_rotation)
