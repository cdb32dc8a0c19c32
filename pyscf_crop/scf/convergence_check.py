"""When a run ends, and on which orbitals.

PySCF's loop spends one Fock build to see that the energy has stopped changing, and one on an extra, unmixed
cycle. In two cases the run ends on a *result* of its own, which answers that cycle without a build:

- The *early stop*. The real gradient is under its tolerance, and the model says that the energy still to be
  gained is too. The result is the model's last step.
- PySCF's rule is met, but the extra cycle would undo that: a lower level is empty, or the gap is tiny. The
  result is the last real point.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from pyscf import lib
from pyscf.data import nist

from ..compat import frames
from ..compat.overrides import defining_modules
from ..mixing.rotations import Orbitals
from ..mixing.system import SAME_STATE, Point
from ..mixing.trust import SHORT_STEP
from .pyscf_loop.occupations import (
    Occupations,
    canonical_orbitals,
    loop_point,
    orbitals_by_energy,
    orbitals_of,
)
from .pyscf_loop.recognise import RULES, entropy_term, is_smeared
from .pyscf_loop.shortcuts import settings_of
from .run import Run
from .solution.degenerate_pairs import share_radial_forms

MARGIN = 2.0  # on the energy still to be gained
CONTRACTED = 0.3  # a last step that left at most this share of the residual bears the model out that far
DEGENERATE = 1e-4  # Eh; an empty level that lies less far below an occupied one is not worth a warning
NOT_AUFBAU = (
    "This solution does not obey the aufbau rule: an empty level lies %.4f Eh below an occupied "
    "one. The orbitals are ordered by occupation. Smearing gives the ensemble's state, which shares "
    "electrons between them: %s"
)
SMEAR = "scf.addons.smearing(mf%s, sigma=0.01%s)"
UNEVEN = (
    "This state fills a degenerate shell unevenly, so CROP has let the components of each irrep of %s "
    "differ. The orbitals keep their labels."
)


@dataclass(frozen=True)
class FinalOrbitals:
    e_tot: float
    mo_energy: Any
    mo_coeff: Any
    mo_occ: Any


class ConvergenceCheck:
    """Stands in for ``mf.check_convergence`` during one `run` of the `mixer`.

    Attributes
    ----------
    last : Point or None
        The loop's newest, once that is near convergence.
    overtaken : bool
        A callback changed the calculation in the cycle of the early stop, which therefore does not hold.
    breaks_degeneracy : bool
        The last orbitals or gradient needed more freedom than PySCF gives the point group.
    extra_build : bool
        The extra cycle has had a real build.
    """

    def __init__(self, mixer: Any, run: Run, early_stop: bool) -> None:
        self.run, self._mixer, self._early_stop = run, mixer, early_stop
        self.last: Point | None = None
        self.overtaken = self.breaks_degeneracy = self.extra_build = False
        self._dump_chk = self._may_violate_aufbau = False
        self._result: Point | None = None
        self._final: FinalOrbitals | None = None
        self._settings: list[Any] | None = None
        self._last_build: dict[str, Any] = {}

    def __call__(self, envs: dict[str, Any]) -> bool:
        loop, run = frames.loop_variables(envs), self.run
        if self._final is not None:
            return True
        mf, self._dump_chk, self.extra_build = loop.mf, loop.dump_chk, bool(loop.scf_conv)
        rule = mf.check_convergence
        known = all(map(RULES.fullmatch, defining_modules(mf, "check_convergence")))
        is_users_rule = rule is not None and ("check_convergence" in vars(mf) or not known)
        by_pyscf = bool(rule(envs)) if callable(rule) else meets_pyscfs_rule(loop)
        run.record.last = float(loop.e_tot), float(loop.norm_gorb)
        if self.overtaken or not (by_pyscf or loop.norm_gorb < loop.conv_tol_grad):
            return by_pyscf and not self.overtaken
        shift = 0.0 if loop.conv_check else mf.level_shift
        last = self.last = run.with_energy(mf, loop_point(run.system, loop.fock, loop.dm), loop.e_tot, shift)
        problem = run.problem
        if loop.scf_conv or not run.guarded or problem.as_diis:
            return by_pyscf
        # Under smearing the loop's gradient cannot see occupations that are not yet self-consistent.
        if problem.fractional and not is_users_rule and last.norm > 3 * loop.conv_tol_grad:
            return False
        if not (problem.minimises or problem.known_occupations or run.system.is_idempotent(last.dm)):
            return by_pyscf
        with self._mixer.working_on(run):
            fill = Occupations(mf, run.system, problem, last.dm)
            may_stop = self._early_stop and not (is_users_rule or np.any(shift))
            if may_stop and (result := _forecast(run, fill, last, loop.conv_tol)):
                self._result, self._settings = result, settings_of(mf)
            elif by_pyscf and self._needs_result(fill, last, shift, loop.conv_check):
                source = run.source if problem.fractional and run.source is not None else last.effective
                self._result = replace(last, effective=source)
            if self._result is None:
                return by_pyscf
            if problem.minimises and not problem.fractional:  # irrep_nelec may ask for a hole
                is_refilled = (
                    not problem.free_occupations and run.system.distance(fill(last)[0], last.dm) <= SAME_STATE
                )
                self._may_violate_aufbau = not is_refilled
        if self._result.energy is None:
            self._result = replace(self._result, energy=loop.e_tot)
        self._last_build = {"get_veff": loop.vhf, "get_grad": np.array([loop.norm_gorb])}
        return True

    def answer(self, mf: Any, method: str) -> Any:
        """What this `method` of `mf` is to return in the extra cycle, or None if it is to be called."""
        if (final := self._final_orbitals(mf)) is None:
            return None
        answers = {
            "eig": (final.mo_energy, final.mo_coeff),
            "get_occ": final.mo_occ,
            "energy_tot": final.e_tot,
        }
        return (answers | self._last_build).get(method)

    def store(self, mf: Any) -> None:
        """Give the object the result's orbitals and energy, and say what is unusual about them."""
        if final := self._final_orbitals(mf):
            mf.set(**vars(final))
            _note_gap(mf)
        if self.overtaken:
            mf.converged = False
        if self.breaks_degeneracy and mf.converged:
            lib.logger.note(mf, UNEVEN, mf.mol.groupname)
        if self.has_unequal_components and self.last and self.run.system.open_shell:
            share_radial_forms(mf, self.last.fock[:, 0])
        if self._dump_chk and mf.chkfile and mf.converged and (final or self.breaks_degeneracy):
            mf.dump_chk({name: getattr(mf, name) for name in ("e_tot", "mo_energy", "mo_coeff", "mo_occ")})

    @property
    def has_unequal_components(self) -> bool:
        """Whether the x and y orbitals of a linear molecule were let differ."""
        return self.breaks_degeneracy and self.run.problem.cylindrical

    def _final_orbitals(self, mf: Any) -> FinalOrbitals | None:
        """Those of the result, if there is one. They are found when the user's last callback has returned."""
        result, self._result = self._result, None
        if result is None:
            return self._final
        self.overtaken = bool(mf.callback and self._settings) and settings_of(mf) != self._settings
        if self.overtaken:
            return None
        with self._mixer.working_on(self.run):
            self._final = self._orbitals_of(mf, result)
        return self._final

    def _orbitals_of(self, mf: Any, result: Point) -> FinalOrbitals:
        system, problem, energy = self.run.system, self.run.problem, cast(float, result.energy)
        uneven = self.has_unequal_components
        if is_smeared(mf):
            levels, coefficients = orbitals_of(mf, system, result, uneven)
            found = levels, coefficients, mf.get_occ(levels, coefficients)
            mf.e_free, mf.e_zero = energy - entropy_term(mf), energy - entropy_term(mf) / 2
        elif not (problem.known_occupations or problem.minimises):
            found = orbitals_by_energy(mf, system, Orbitals(system, result), uneven)
        else:
            orbitals = Orbitals(system, result)
            found = canonical_orbitals(mf, system, orbitals, uneven)
            if self._may_violate_aufbau and orbitals.homo_lumo_gap < -DEGENERATE:
                conversion = ".to_uks()" if system.open_shell else ""
                fixed_spin = ", fix_spin=True" if len(result.dm) == 2 else ""
                lib.logger.warn(mf, NOT_AUFBAU, -orbitals.homo_lumo_gap, SMEAR % (conversion, fixed_spin))
        return FinalOrbitals(energy, *found)

    def _needs_result(self, fill: Occupations, last: Point, shift: Any, conv_check: bool) -> bool:
        """Whether the loop's own last orbitals would be wrong, or their energies raised by the mixer."""
        run = self.run
        if run.step and not run.step.aufbau:
            return True
        if run.system.open_shell and run.orders_levels:  # Roothaan's levels need not be in order
            return not np.any(shift)
        return conv_check and run.keeper.after_plain_step(fill, last) > run.problem.tolerance


def _note_gap(mf: Any) -> None:
    """PySCF has noted the gap of the last matrix diagonalised, whose levels the mixer may have raised."""
    levels, occupations = (np.hstack([np.ravel(part) for part in x]) for x in (mf.mo_energy, mf.mo_occ))
    if "gap" in mf.scf_summary and not is_smeared(mf) and occupations.any() and not occupations.all():
        gap = levels[occupations == 0].min() - levels[occupations > 0].max()
        mf.scf_summary["gap"] = gap * nist.HARTREE2EV


def _forecast(run: Run, fill: Occupations, last: Point, conv_tol: float) -> Point | None:
    """The model's solution next to the `last` real point, if that is within `conv_tol` and can be trusted."""
    system, problem = run.system, run.problem
    if not (run.keeper.model and (problem.known_occupations or problem.holds_state)):
        return None
    if last.energy is None or last.norm > CONTRACTED * max(
        run.record[-1].residual_norm, problem.tolerance / 10
    ):
        return None
    step = run.algorithm.last_step(fill, last)
    if not (step and step.solved and run.keeper.model) or MARGIN * abs(step.predicted) >= conv_tol:
        return None
    if system.distance(step.point.dm, last.dm) > SHORT_STEP:
        return None
    return replace(
        step.point, energy=last.energy + step.predicted + step.point.energy_offset - last.energy_offset
    )


def meets_pyscfs_rule(loop: SimpleNamespace) -> bool:
    """PySCF's: both tests in the loop, and either in the extra cycle."""
    tests = abs(loop.e_tot - loop.last_hf_e) < loop.conv_tol, loop.norm_gorb < loop.conv_tol_grad
    return any(tests) if loop.scf_conv else all(tests)
