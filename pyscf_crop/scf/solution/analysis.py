"""One SCF solution under stability analysis: its real Fock builds, its model, and the searches in both."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import lib, scf

from ...mixing.rotations import Orbitals, unitary
from ...mixing.system import Point, System, adjoint
from ...model.guard import Guard
from ...model.molecule.free_rotations import orthonormal_free_rotations
from ...model.response import ResponseModel
from ...model.terms import Terms
from ...states.hessian import Hessian
from ...states.modes import Mode, ModeSearch
from ...support.threads import blas_threads
from ..pyscf_loop.occupations import loop_point, silent_copy
from ..pyscf_loop.recognise import is_smeared, screening_noise, system_of
from .summary import Summary

# Eh. An eigenvalue counts as negative beyond what an unconverged gradient, or a DFT grid, can fake.
NEGATIVE, NEGATIVE_ON_GRID = -1e-4, -1e-3
POLARISED = 1e-4  # Eh; a smaller spin gradient gains under 1e-7 Eh. Where symmetry forbids it, it is zero.
TIGHT = 1e-12  # screening whose error, summed over a run's increments, leaves a finite difference unharmed
SAME_FOCK = 1e-6  # Eh; far above the noise of a build, and far below any term of it
UNDECIDED = (
    "The stability analysis has not converged, so this solution is not known to be stable. The lowest "
    "eigenvalue is at most %.4f Eh. Noise in the Fock builds can cause this: tighten direct_scf_tol."
)


class Analysis:
    """`point` has a real Fock matrix. Builds are made on a silent copy of `mf`, and counted in `summary`."""

    def __init__(
        self, mf: Any, system: System, point: Point, model: ResponseModel | None, summary: Summary
    ) -> None:
        self.mf, self.system, self.point, self.model = silent_copy(mf), system, point, model
        self.guard = Guard(mf, lib.logger.new_logger(mf), "analyses the stability")
        self._terms, self.summary = Terms.of(mf), summary

    @classmethod
    def of(cls, mf: Any, dm: Any = None, summary: Summary | None = None) -> "Analysis":
        """For the solution in `mf`, or the density `dm`, at the cost of one build."""
        copy = silent_copy(mf)
        s, dm = np.asarray(copy.get_ovlp()), copy.make_rdm1() if dm is None else dm
        fock = copy.get_fock(np.asarray(copy.get_hcore()), s, copy.get_veff(mf.mol, dm), dm)
        system = system_of(s, fock, copy)
        analysis = cls(mf, system, loop_point(system, fock, np.asarray(dm)), None, summary or Summary())
        analysis.summary.real_builds += 1
        with analysis.guard, blas_threads(s.shape[-1]):
            analysis.model = ResponseModel(copy.set(verbose=min(mf.verbose, 2)), system, analysis.point)
        return analysis

    @property
    def lacks(self) -> tuple[str, ...]:
        return self.model.lacks if self.model and not self.guard.failed else ("every term",)

    def rebuild(self) -> None:
        """Replace the point's Fock matrix by a new build, which has no error of earlier increments."""
        self.point = self.system.evaluate(self._fock(self.point.dm, self.mf), self.point.dm)

    def real_point(self, dm: np.ndarray) -> Point:
        """With the Fock matrix and the energy of a real build."""
        fock, density, potential = self._build(dm, self.mf)
        return replace(
            self.system.evaluate(fock, dm), energy=float(self.mf.energy_tot(density, self.h1e, potential))
        )

    def search(self, triplet: bool = False, all_soft: bool = True) -> ModeSearch:
        """With the model's proposal, if there is a model, and as yet no real product."""
        point = self._with_two_spins if triplet else self.point
        hessian = Hessian(self.system, point, [] if triplet else self.generators, triplet)
        threshold = NEGATIVE_ON_GRID if isinstance(self.mf, scf.hf.KohnShamDFT) else NEGATIVE
        mf = self._unrestricted if triplet else self.mf
        search = ModeSearch(hessian, lambda dm: self._fock(dm, mf) - self.point.fock, threshold)
        if self.model:
            with self.guard, blas_threads(self.system.shape[-1]):
                search.propose(self.model.about(point.dm), all_soft)
        return search

    def decide(self, search: ModeSearch) -> Mode:
        return search.decide(trust_model=not self.lacks)

    def verdicts(self) -> tuple[Mode, bool | None]:
        """The lowest mode, and for a restricted solution whether an unrestricted one lies lower."""
        internal, system = self.search(), self.system
        if system.open_shell:
            return self.decide(internal), self._open_shell_polarises()
        if system.capacity(self.point.dm) == 1 or not self._has_unrestricted_form():
            return self.decide(internal), None
        external = self.search(triplet=True)
        if not self.lacks:
            self._share_a_build(internal, external)
        return self.decide(internal), _is_lower(self.decide(external))

    def turned_orbitals(self, mode: Mode) -> np.ndarray:
        system, orbitals = self.system, np.asarray(self.mf.mo_coeff)
        turn = system.x @ unitary(mode.rotation) @ adjoint(system.x) @ system.overlap
        return (turn @ orbitals.reshape(*turn.shape[:-1], -1)).reshape(orbitals.shape)

    def _share_a_build(self, singlet: ModeSearch, triplet: ModeSearch) -> None:
        """One unrestricted build along both lowest modes: the spins' sum answers one, their difference the
        other."""
        if not (singlet.proposed and triplet.proposed):
            return
        a, b = singlet.proposed.vectors[0], triplet.proposed.vectors[0]
        dm = self._with_two_spins.dm + singlet.hessian.change(a) / 2 + triplet.hessian.change(b)
        response = self._fock(dm, self._unrestricted) - self.point.fock
        mean = response.mean(axis=0, keepdims=True)
        singlet.real.add(a, singlet.hessian.times(a, lambda _: mean))
        triplet.real.add(b, triplet.hessian.times(b, lambda _: response - mean))

    def _open_shell_polarises(self) -> bool | None:
        """The restricted equations leave F_alpha - F_beta free between closed and virtual orbitals."""
        system, point = self.system, self.point
        orbitals = Orbitals(system, point)
        c = system.x @ orbitals.vectors
        gradient = adjoint(c) @ (point.fock[:1] - point.fock[1:]) @ c
        if abs(gradient[orbitals.steps == 2]).max(initial=0) > POLARISED:
            return True
        if not self._has_unrestricted_form():
            return None
        other = Analysis.of(self._unrestricted, summary=self.summary)
        mode = other.decide(other.search())
        return _is_lower(mode)

    def _has_unrestricted_form(self) -> bool:
        """PySCF's conversion can lose a term, and says nothing of what unknown code does with two spins."""
        if self._terms.unknown or self._unrestricted is None:
            return False
        if not self._terms.named:
            return True
        point = self.point if self.system.open_shell else self._with_two_spins
        return bool(abs(self._fock(point.dm, self._unrestricted) - point.fock).max() < SAME_FOCK)

    def _fock(self, dm: np.ndarray, mf: Any) -> np.ndarray:
        return self._build(dm, mf)[0]

    def _build(self, dm: np.ndarray, mf: Any) -> tuple[np.ndarray, Any, Any]:
        """A real build: the Fock matrix, and the density and potential as PySCF has them."""
        system = self.system
        self.summary.real_builds += 1
        s = system.overlap if system.has_k_points else system.overlap[0]
        # From orbitals, as in the loop: without them, a meta-GGA's kinetic energy density is too noisy.
        shared = system.open_shell and mf is self.mf
        numbers, vectors = np.linalg.eigh(system.orthonormal(dm.sum(axis=0, keepdims=True) if shared else dm))
        shape = (2, *s.shape[:-1]) if len(numbers) == 2 else s.shape[:-1]
        orbitals, numbers = (
            (system.x @ vectors[..., ::-1]).reshape(*shape, -1),
            abs(numbers[..., ::-1].round()),
        )
        density = mf.make_rdm1(orbitals, numbers.reshape(*shape[:-1], -1))
        potential = mf.get_veff(mf.mol, density)
        fock = mf.get_fock(self.h1e, s, potential, density)
        return system.spin_blocks(fock) if mf is self.mf else system.blocks(fock), density, potential

    @cached_property
    def h1e(self) -> np.ndarray:
        return np.asarray(self.mf.get_hcore())

    @cached_property
    def generators(self) -> list[np.ndarray]:
        """Of the rotations that cost nothing, in the orthonormal basis."""
        return orthonormal_free_rotations(self.mf, self.h1e, self.system.x[0])

    @cached_property
    def _unrestricted(self) -> Any:
        try:
            return self.mf.to_uks() if isinstance(self.mf, scf.hf.KohnShamDFT) else self.mf.to_uhf()
        except NotImplementedError:
            return None

    @cached_property
    def _with_two_spins(self) -> Point:
        point = self.point
        return replace(point, fock=np.concatenate([point.fock] * 2), dm=np.concatenate([point.dm / 2] * 2))


def unsupported(mf: Any, with_occupations: bool = True) -> str | None:
    """What keeps the solution of `mf` from being analysed, if anything. During a run it has no
    occupations."""
    occupations = np.concatenate([np.ravel(part) for part in mf.mo_occ]) if with_occupations else np.ones(1)
    if is_smeared(mf) or not np.allclose(occupations, occupations.round()):
        return "fractional occupations"
    if hasattr(getattr(mf, "kpts", None), "ibz2bz"):
        return "k-point symmetry"
    return "Dirac-Hartree-Fock, which is no minimum" if isinstance(mf, scf.dhf.DHF) else None


def repeats_exactly(mf: Any) -> bool:
    """Whether the loop's last Fock matrix can be the base of a finite difference."""
    return Terms.of(mf).steady and (mf.direct_scf_tol <= TIGHT or not screening_noise(mf))


def _is_lower(mode: Mode) -> bool | None:
    return mode.negative if mode.negative or mode.converged else None
