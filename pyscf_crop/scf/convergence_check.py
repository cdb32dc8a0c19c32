"""How an accelerated run ends, through ``check_convergence`` and ``conv_check``.

PySCF's loop spends one Fock build to see that the energy has stopped changing, and one on an extra, unmixed
cycle. In two cases the run ends on a *result* of its own, and without that cycle:

- The *early stop*. The real gradient is under its tolerance, and the model says that the energy still to be
  gained is too. The result is the model's last step.
- PySCF's rule is met, but the extra cycle would undo that: a lower level is empty, or the gap is tiny. The
  result is the last real point.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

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


@dataclass
class ExtraCycle:
    """Stands in for ``mf.conv_check``. PySCF reads that before its loop, and tests its truth only after."""

    is_wanted: bool

    def __bool__(self) -> bool:
        return self.is_wanted


class ConvergenceCheck:
    """Stands in for ``mf.check_convergence``.

    Attributes
    ----------
    last : Point or None
        The loop's newest.
    overtaken : bool
        A callback changed the calculation in the cycle of the early stop, which therefore does not hold.
    breaks_degeneracy : bool
        The last orbitals or gradient needed more freedom than PySCF gives the point group.
    """

    def __init__(self, mf: Any, early_stop: bool) -> None:
        self.rule, self.conv_check, self._mf = mf.check_convergence, mf.conv_check, mf
        known = all(map(RULES.fullmatch, defining_modules(mf, "check_convergence")))
        self._own_rule = self.rule is not None and ("check_convergence" in vars(mf) or not known)
        self._early_stop = early_stop and not self._own_rule
        self.extra_cycle = ExtraCycle(bool(self.conv_check))
        self.last: Point | None = None
        self.overtaken = self.breaks_degeneracy = self._dump_chk = self._may_violate_aufbau = False
        self._result: Point | None = None
        self._settings: list[Any] | None = None

    def __call__(self, envs: dict[str, Any]) -> bool:
        loop, mf = frames.loop_variables(envs), self._mf
        by_pyscf = bool(self.rule(envs)) if callable(self.rule) else _default_rule(loop)
        run = mf.diis.run_of(mf) if loop.mf is mf else None
        if run is not None:
            run.record.last = float(loop.e_tot), float(loop.norm_gorb)
        if run is None or not (by_pyscf or loop.norm_gorb < loop.conv_tol_grad):
            return by_pyscf
        shift = 0.0 if self.conv_check else mf.level_shift
        last = self.last = run.with_energy(mf, loop_point(run.system, loop.fock, loop.dm), loop.e_tot, shift)
        if loop.scf_conv or not run.guarded or run.problem.as_diis:
            return by_pyscf
        # Under smearing the loop's gradient cannot see occupations that are not yet self-consistent.
        if (
            run.problem.fractional
            and not self._own_rule
            and np.linalg.norm(last.residual) > 3 * loop.conv_tol_grad
        ):
            return False
        if not (run.problem.minimises or run.problem.known_occupations or run.system.is_idempotent(last.dm)):
            return by_pyscf
        self._dump_chk = loop.dump_chk
        with mf.diis.working_on(run):
            fill = Occupations(mf, run.system, run.problem, last.dm)
            if (
                self._early_stop
                and not np.any(shift)
                and (result := _forecast(run, fill, last, loop.conv_tol))
            ):
                self._result, self._settings = result, settings_of(mf)
            elif by_pyscf and self._needs_result(run, fill, last, shift):
                self._result = replace(
                    last, energy=None, effective=run.source if run.problem.fractional else last.effective
                )
            if (
                self._result is not None and run.problem.minimises and not run.problem.fractional
            ):  # irrep_nelec may ask for a hole
                self._may_violate_aufbau = (
                    run.problem.free_occupations or run.system.distance(fill(last)[0], last.dm) > SAME_STATE
                )
        if self._result is not None:
            self.extra_cycle.is_wanted = False
        return by_pyscf or self._result is not None

    def finish(self) -> None:
        """Give the object the result's orbitals and energy, and say what is unusual about them."""
        mf = self._mf
        if self.breaks_degeneracy and mf.converged:
            lib.logger.note(mf, UNEVEN, mf.mol.groupname)
        if self._result is not None:
            self._store(self._result)
            _note_gap(mf)
        if self.has_unequal_components and self.last and mf.diis.run_of(mf).system.open_shell:
            share_radial_forms(mf, self.last.fock[:, 0])
        if (
            self._dump_chk
            and mf.chkfile
            and mf.converged
            and (self._result is not None or self.breaks_degeneracy)
        ):
            mf.dump_chk({name: getattr(mf, name) for name in ("e_tot", "mo_energy", "mo_coeff", "mo_occ")})

    @property
    def has_unequal_components(self) -> bool:
        """Whether the x and y orbitals of a linear molecule were let differ."""
        return self.breaks_degeneracy and self._mf.mol.groupname in ("Dooh", "Coov")

    def _store(self, result: Point) -> None:
        mf = self._mf
        self.overtaken = bool(mf.callback and self._settings) and settings_of(mf) != self._settings
        if self.overtaken:
            mf.converged = False
            return
        system, problem = mf.diis.run_of(mf).system, mf.diis.run_of(mf).problem
        mf.e_tot = mf.e_tot if result.energy is None else result.energy
        if is_smeared(mf):
            mf.mo_energy, mf.mo_coeff = orbitals_of(mf, system, result)
            mf.mo_occ = mf.get_occ(mf.mo_energy, mf.mo_coeff)
            mf.e_free, mf.e_zero = mf.e_tot - entropy_term(mf), mf.e_tot - entropy_term(mf) / 2
        elif not (problem.known_occupations or problem.minimises):
            mf.mo_energy, mf.mo_coeff, mf.mo_occ = orbitals_by_energy(mf, system, Orbitals(system, result))
        else:
            orbitals = Orbitals(system, result)
            mf.mo_energy, mf.mo_coeff, mf.mo_occ = canonical_orbitals(mf, system, orbitals)
            if self._may_violate_aufbau and orbitals.homo_lumo_gap < -DEGENERATE:
                conversion = ".to_uks()" if system.open_shell else ""
                fixed_spin = ", fix_spin=True" if len(result.dm) == 2 else ""
                lib.logger.warn(mf, NOT_AUFBAU, -orbitals.homo_lumo_gap, SMEAR % (conversion, fixed_spin))

    def _needs_result(self, run: Run, fill: Occupations, last: Point, shift: Any) -> bool:
        """Whether the loop's own last orbitals would be wrong, or their energies raised by the mixer."""
        if run.step and not run.step.aufbau:
            return True
        if run.system.open_shell and run.problem.minimises:  # Roothaan's levels need not be in order
            return not np.any(shift)
        return bool(self.conv_check) and run.keeper.after_plain_step(fill, last) > run.problem.tolerance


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


def _default_rule(loop: SimpleNamespace) -> bool:
    """PySCF's: both tests in the loop, and either in the extra cycle."""
    tests = abs(loop.e_tot - loop.last_hf_e) < loop.conv_tol, loop.norm_gorb < loop.conv_tol_grad
    return any(tests) if loop.scf_conv else all(tests)
