"""Reads from an SCF object, once a run, the basis it works in and what it is solving."""

import inspect
import re
from importlib import import_module
from typing import Any

import numpy as np
from pyscf import scf

from .. import private
from ..mixing.problem import Problem
from ..mixing.system import System
from ..model.terms import defining_modules
from .call import Call
from .loop import Loop

# The modules whose get_occ minimises the (free) energy, within irrep_nelec. No other is trusted to.
RULES = re.compile(r"pyscf\.((pbc\.)?scf\.(k?(|u|ro|g|d)hf(_k?symm)?|smearing|addons)|x2c\.x2c)|pyscf_crop.*")
LEAST_SHIFT = 1e-4  # PySCF ignores a smaller level shift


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
    return isinstance(mf, import_module("pyscf.x2c.x2c").SCF)


def problem_of(call: Call, loop: Loop, system: System) -> Problem:
    mf = call.mf
    if mf is None:
        return Problem()
    problem = Problem(tolerance=loop.conv_tol_grad or mf.conv_tol_grad or float(np.sqrt(mf.conv_tol)))
    problem.level_shift = level_shift(mf, loop)
    problem.fractional, problem.own_guess = is_smeared(mf), has_own_guess(mf, loop)
    problem.cylindrical = hasattr(system.basis, "orbsym") and mf.mol.groupname in ("Dooh", "Coov")
    problem.cylindrical &= system.shape[-1] == mf.mol.nao
    problem.known_occupations = has_known_occupations(mf)
    # PySCF's ROHF counts a partly filled orbital as a whole electron, so its energy is no guide there.
    by_aufbau = shares_frontier(mf) and not (problem.fractional or system.open_shell)
    if not (problem.known_occupations or by_aufbau):
        return problem
    may_hold_state = np.any(problem.level_shift) and problem.own_guess and not loop.announced.seeks_minimum
    if problem.fractional:
        problem.mu = None if getattr(mf, "mu0", None) is None else np.atleast_1d(mf.mu0)
        problem.objective = "E - TS" if problem.mu is None else "E - TS - mu N"
    elif not may_hold_state:
        problem.objective = "E"
        problem.aufbau = problem.known_occupations and not (
            getattr(mf, "irrep_nelec", None) or system.open_shell or isinstance(mf, scf.dhf.DHF)
        )
    return problem


def level_shift(mf: Any, loop: Loop) -> np.ndarray:
    shift = np.atleast_1d(getattr(mf, "level_shift", 0) if loop.level_shift is None else loop.level_shift)
    return shift * (abs(shift).sum() > LEAST_SHIFT)


def has_own_guess(mf: Any, loop: Loop) -> bool:
    """Whether the run starts from a density of the user's, which may single out a state."""
    return loop.given_guess or not has_built_in_guess(mf)


def holds_a_state(mf: Any, own_guess: bool) -> bool:
    """Whether the user asks for a state that need be no minimum: by a rule for the occupations, or by a
    level shift on a guess of their own."""
    return not (has_known_occupations(mf) or shares_frontier(mf)) or (
        own_guess and any(level_shift(mf, Loop()))
    )


def has_built_in_guess(mf: Any) -> bool:
    named = isinstance(mf.init_guess, str) and not mf.init_guess.lower().startswith("chk")
    return named and "get_init_guess" not in vars(mf)


def has_known_occupations(mf: Any) -> bool:
    return "get_occ" not in vars(mf) and all(map(RULES.fullmatch, defining_modules(mf, "get_occ")))


def shares_frontier(mf: Any) -> bool:
    """Whether `mf` has PySCF's ``frac_occ``, which fills the lowest levels like its own rule."""
    rule: Any = vars(mf).get("get_occ")
    if getattr(rule, "__qualname__", None) != f"{scf.addons.frac_occ.__name__}.<locals>.get_occ":
        return False
    wrapped = inspect.getclosurevars(rule).nonlocals.get("old_get_occ")
    return bool(RULES.fullmatch(getattr(wrapped, "__globals__", {}).get("__name__", "")))


def is_smeared(mf: Any) -> bool:
    return bool(getattr(mf, "sigma", None) and getattr(mf, "smearing_method", None))


def entropy_term(mf: Any) -> float:
    """T S, for the occupations that `mf` assigned last."""
    return float(mf.sigma * (mf.entropy or 0)) if is_smeared(mf) else 0.0


def _loop_basis(s: np.ndarray, f: Any, mf: Any) -> Any:
    """The orthonormal basis that the SCF loop diagonalises in, tagged with its irreps."""
    options = {"x": mf.check_linear_dependency(s, 0)} if hasattr(mf, "check_linear_dependency") else {}
    if options and not private.has_own_eig(mf):
        return options["x"]
    # Older PySCF, and remove_linear_dep, show their basis only in the orbitals.
    orbitals = mf.eig(f, s, **options)[1]
    return orbitals[0] if np.ndim(f) > s.ndim else orbitals


def _canonical_basis(s: np.ndarray) -> Any:
    if s.ndim == 3:
        return [_canonical_basis(block) for block in s]
    values, vectors = np.linalg.eigh(s)
    kept = values > getattr(scf.hf, "overlap_zero_eigenvalue_threshold", 1e-10)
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
