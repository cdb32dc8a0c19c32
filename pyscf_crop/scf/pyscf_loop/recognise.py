"""Reads from an SCF object, once a run, the basis it works in and what it is solving."""

import re
import sys
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import scf

from ...compat import closures, private
from ...compat.overrides import defining_modules, users_method
from ...mixing.problem import Problem
from ...mixing.system import FRACTIONAL, Point, System
from ...model.interface import Method
from ...model.terms import Terms, has_frozen_solvent
from ...states.rules import Aim
from .call import Call, same
from .loop_state import LoopState

# The modules whose get_occ minimises the (free) energy, within irrep_nelec. No other is trusted to.
RULES = re.compile(r"pyscf\.((pbc\.)?scf\.(k?(|u|ro|g|d)hf(_k?symm)?|smearing|addons)|x2c\.x2c)|pyscf_crop.*")
SHARES = 2520  # frac_occ shares electrons evenly among up to ten levels, so in multiples of one over this
TIGHTEST = 0.01  # times the tolerance; even along a mode of 0.001 Eh, little of conv_tol is then left
ROUNDING = 1e-13  # of an energy, relative: some hundred times the machine's


def system_of(s: np.ndarray, f: Any, mf: Any, basis: Any = None) -> System:
    """`basis` is the user's orthogonaliser, which counts only without `mf`."""
    if mf is None:
        return System(s, f, _canonical_basis(s) if basis is None else basis)
    weights = getattr(mf.kpts, "weights_ibz", None) if s.ndim == 3 and hasattr(mf, "kpts") else None
    names = {cls.__name__ for cls in type(mf).__mro__}
    capacity = (
        1 if names & {"GHF", "KGHF", "DHF"} or is_spinor(mf) else 2 if names & {"RHF", "KRHF"} else None
    )
    return System(s, f, _loop_basis(s, f, mf), weights, capacity)


def is_spinor(mf: Any) -> bool:
    """Whether `mf` is an X2C calculation in the basis of j-adapted spinors."""
    x2c = sys.modules.get("pyscf.x2c.x2c")
    return x2c is not None and isinstance(mf, x2c.SCF)


class ProblemMonitor:
    """Gives the `problem` that a run is solving: from the SCF object, and then from what each cycle shows."""

    def __init__(self, call: Call, loop: LoopState, system: System, guarded: bool) -> None:
        self._system, self._guarded, self._h1e = (
            system,
            guarded,
            None if call.h1e is None else np.array(call.h1e),
        )
        self.problem = Problem() if call.mf is None else problem_of(call.mf, loop, system, guarded)
        self._shares = self.problem.minimises and not self.problem.known_occupations
        self._electrons, self._edited = 0.0, False

    def observe(self, call: Call, loop: LoopState, point: Point, first: bool) -> Problem:
        problem, system = self.problem, self._system
        if call.mf is None or not self._guarded or problem.as_diis:
            return problem
        # A term that get_fock adds to h1e may be a field or a multiplier. Only the second cycle tells.
        self._edited |= not (same(call.h1e, self._h1e) and same(call.f, loop.fock))
        if self._edited:
            reason = "the Fock matrix does not depend on the density alone"
            return replace(
                problem,
                minimises=False,
                holds_state=False,
                follows_diis=False,
                fractional=False,
                as_diis=reason,
            )
        is_guess = loop.cycle == 0 or (loop.cycle is None and first)
        if first and not same(call.h1e, loop.h1e):
            return replace(problem, minimises=False, follows_diis=False, undecided=True)
        if self._shares:
            return replace(problem, minimises=not is_guess and system.is_idempotent(point.dm))
        if not (problem.known_occupations or problem.fractional or system.open_shell or is_guess):
            occupations = system.occupations(point.dm)
            self._electrons, shares = self._electrons or occupations.sum(), SHARES * occupations
            uneven = abs(shares - shares.round()).max() > SHARES * FRACTIONAL
            if uneven or abs(occupations.sum() - self._electrons) > 0.5:  # the user's own smearing
                self.problem = replace(problem, holds_state=False, fractional=True)
        return self.problem


def problem_of(mf: Any, loop: LoopState, system: System, guarded: bool) -> Problem:
    if method := users_method(mf, "make_rdm1", "eig"):
        return Problem(as_diis=f"{method} is the user's own")
    own_guess, fractional = loop.given_guess or not has_built_in_guess(mf), is_smeared(mf)
    known = has_known_occupations(mf)
    # PySCF's ROHF counts a partly filled orbital as a whole electron, so its energy is no guide there.
    by_aufbau = known or (shares_frontier(mf) and not (fractional or system.open_shell))
    aim = loop.request.aim
    state_is_asked_for = bool(np.any(loop.level_shift) and loop.request.shift_holds_state and not fractional)
    has_minimum = guarded and by_aufbau and not (state_is_asked_for or isinstance(mf, scf.dhf.DHF))
    # Under smearing, each step is the solution that mixing finds in the model anyway.
    follows_diis = has_minimum and aim is Aim.DIIS and known and not fractional
    is_unrestricted_singlet = isinstance(mf, scf.uhf.UHF) and not np.subtract(*mf.nelec)
    linear = hasattr(system.basis, "orbsym") and mf.mol.groupname in ("Dooh", "Coov")
    conv_tol, has_energy = loop.conv_tol or mf.conv_tol, not (Terms.of(mf).unknown or has_frozen_solvent(mf))
    # A gradient g leaves about g^2 of the energy to gain, so conv_tol bounds it too.
    tolerance = min(loop.conv_tol_grad or mf.conv_tol_grad or np.inf, float(np.sqrt(conv_tol)))
    return Problem(
        minimises=has_minimum and not follows_diis,
        follows_diis=follows_diis,
        seeks_lowest=aim is Aim.LOWEST,
        keeps_spins_equal=is_unrestricted_singlet and not (mf.init_guess_breaksym or loop.request.thorough),
        holds_state=guarded and not fractional and (state_is_asked_for or not (known or shares_frontier(mf))),
        known_occupations=known,
        free_occupations=not getattr(mf, "irrep_nelec", None),
        fractional=guarded and fractional,
        own_guess=own_guess,
        cylindrical=linear and system.shape[-1] == mf.mol.nao,
        periodic=hasattr(mf, "cell"),
        has_spin=bool(mf.mol.spin),
        wide_gap=_method(mf).wide_gap,
        has_energy=has_energy,
        has_kinks=has_energy and _method(mf).xc_type == "MGGA" and not hasattr(mf, "cell"),
        mu=tuple(np.atleast_1d(mf.mu0)) if fractional and getattr(mf, "mu0", None) is not None else None,
        tolerance=tolerance,
        resolution=TIGHTEST * tolerance if has_energy else min(TIGHTEST * tolerance, conv_tol),
        noise=ROUNDING * abs(loop.energy or 0) + screening_noise(mf),
    )


def _method(mf: Any) -> Method:
    try:
        return Method.of(mf)
    except private.Missing:  # the model says so
        return Method()


def asks_for_a_state(mf: Any, shift_holds_state: bool) -> bool:
    """Whether the user asks for a Delta-SCF state: by a rule for the occupations, or by a level shift."""
    has_own_rule = not (has_known_occupations(mf) or shares_frontier(mf))
    return has_own_rule or (shift_holds_state and bool(np.any(mf.level_shift)))


def has_built_in_guess(mf: Any) -> bool:
    named = isinstance(mf.init_guess, str) and not mf.init_guess.lower().startswith("chk")
    return named and not users_method(mf, "get_init_guess")


def has_known_occupations(mf: Any) -> bool:
    return "get_occ" not in vars(mf) and all(map(RULES.fullmatch, defining_modules(mf, "get_occ")))


def shares_frontier(mf: Any) -> bool:
    """Whether `mf` has PySCF's ``frac_occ``, which fills the lowest levels like its own rule."""
    arguments = closures.frac_occ_arguments(mf)
    return bool(arguments and RULES.fullmatch(arguments[1]))


def is_smeared(mf: Any) -> bool:
    return bool(getattr(mf, "sigma", None) and getattr(mf, "smearing_method", None))


def entropy_term(mf: Any) -> float:
    """T S, for the occupations that `mf` assigned last."""
    return float(mf.sigma * (mf.entropy or 0)) if is_smeared(mf) else 0.0


def _loop_basis(s: np.ndarray, f: Any, mf: Any) -> Any:
    """The orthonormal basis that the SCF loop diagonalises in, tagged with its irreps."""
    x = mf.check_linear_dependency(s, 0)
    if not private.has_own_eig(mf):
        return x
    orbitals = mf.eig(f, s, x=x)[1]  # remove_linear_dep shows its basis only in the orbitals
    return orbitals[0] if np.ndim(f) > s.ndim else orbitals


def _canonical_basis(s: np.ndarray) -> Any:
    if s.ndim == 3:
        return [_canonical_basis(block) for block in s]
    values, vectors = np.linalg.eigh(s)
    kept = values > scf.hf.overlap_zero_eigenvalue_threshold
    if not kept.any():
        raise ValueError("the overlap matrix s is not positive definite")
    return vectors[:, kept] / np.sqrt(values[kept])


def screening_noise(mf: Any) -> float:
    """A bound on what a direct build adds to the energy, however little the density has changed.

    Each of the n^2 elements of the increment lacks the integrals under ``direct_scf_tol``. These errors
    partly cancel: in water clusters they sum to at most 0.03 of n^2 times that threshold.
    """
    try:
        direct = mf.direct_scf and private.stored_integrals(mf) is None and not hasattr(mf, "cell")
    except private.Missing:
        direct = True
    return 0.1 * mf.mol.nao**2 * mf.direct_scf_tol if direct else 0.0
