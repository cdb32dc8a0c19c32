"""One CASSCF run, in place of PySCF's ``mc1step.kernel``: solve the model, make a real build, and again."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.mcscf import mc1step

from ..compat import private
from ..compat.temporary import attributes
from ..mixing.record import Cycle, Record
from ..mixing.trust import is_poor
from ..model.guard import Guard
from ..scf.solution.trajectory import Trajectory
from ..support.threads import blas_threads
from .active_space import KEPT, least_overlap, what_has_left
from .choice import Chosen, Method, choose
from .ci import LOOSEST, CISolver
from .fitted import FittedIntegrals
from .one_step import Goal
from .prediction import extended, predicted
from .real_build import real_build
from .recognise import obstacle
from .surface import CASSurface, Wavefunction

MARGIN = 0.3  # of the user's tolerance for the gradient, to which the model is solved
CLOSE_ROOTS = (
    1e-3  # Eh; a CI's energy errs by its tolerance over the gap, so a cheap one is solved for this gap
)
CI_RESTARTS = 5  # after the CI solver's max_cycle, which PySCF sets low since it solves again and again
BUILDS = 8  # each usually cuts the gradient thirty times, so a run that needs more has stalled
ORTHONORMAL = 1e-4  # orbitals that were saved as text are better than this

Result = tuple[bool, float, float, Any, np.ndarray, Any]


class CASRun:
    """`kernel` takes and returns what PySCF's does.

    Attributes
    ----------
    record : Record
        An entry for the start, and one for each real build that was not the last.
    builds : int
    path : Trajectory or None
        In a scanner, the solutions at the last geometries.
    """

    def __init__(self, stable: bool, path: Trajectory | None = None) -> None:
        self._stable, self.record, self.builds, self.path = stable, Record(), 0, path
        self._remarks: list[str] = []
        self._best: Wavefunction | None = None  # the real point with the lowest energy

    def kernel(
        self,
        mc: Any,
        mo: np.ndarray,
        tol: float,
        conv_tol_grad: float | None,
        ci0: Any,
        callback: Any,
        verbose: Any,
    ) -> Result:
        self._mc, self._log, self._callback = mc, lib.logger.new_logger(mc, verbose), callback
        self._goal, self._start = Goal(conv_tol_grad or np.sqrt(tol), tol), np.asarray(mo)

        def by_pyscf(orbitals: np.ndarray, ci: Any) -> Result:
            return mc1step.kernel(mc, orbitals, tol, conv_tol_grad, ci, callback, verbose)

        if reason := obstacle(mc, mo):
            self._log.note("pyscf-crop: PySCF's own solver does this CASSCF, since %s.", reason)
            return by_pyscf(mo, ci0)
        self._require_orthonormal()
        solver = CISolver(mc, ci0, self._log)
        with nullcontext() if solver.is_large else blas_threads(len(mo)):  # a large CI needs its threads
            result = self._in_model(solver)
        if result is None:
            # PySCF's solver keeps a root's number, so it cannot go on from a root that has changed it.
            if (best := self._best) and not solver.new_number(best.ci):
                result = by_pyscf(mc.rotate_mo(best.mo, np.eye(mo.shape[1])), best.ci.vector)
            if result is None or not result[0]:
                again = by_pyscf(mo, ci0)
                result = again if result is None or again[0] or again[1] < result[1] else result
        self._close(result[0], result[4])
        return result

    def _in_model(self, solver: CISolver) -> Result | None:
        """None if PySCF's solver has to go on."""
        mc, goal, guard = self._mc, self._goal, Guard(self._mc, self._log, "does this CASSCF")
        with guard:
            surface = CASSurface(mc, self._start.shape[1], FittedIntegrals(mc), solver)
            start = surface.begin(
                predicted(mc, self.path, self._start) if self.path else self._start, LOOSEST
            )
            chosen = choose(mc, surface, start, goal.times(MARGIN), self._stable)
            self._remarks, self._surface = [chosen.remark], surface
            self._note(np.nan, np.nan, "solved the CASSCF in fitted integrals")
        while not guard.failed:
            proposed, last = chosen.point, self._best
            potentials = real_build(mc, *surface.split(proposed.mo), proposed.ci.dm1)
            self.builds, self._built_for = self.builds + 1, proposed.ci.dm1
            with guard:
                surface.correct(proposed, potentials)
                real = surface.at(proposed.mo, proposed, self._ci_tolerance)
                for _ in range(CI_RESTARTS):
                    if not surface.solver.has_converged:
                        real = surface.at(real.mo, real, self._ci_tolerance)
                converged = self._has_converged(real, chosen.method)
            if guard.failed:
                break
            self._report(real, converged, last)
            if converged or self.builds >= mc.max_cycle_macro:
                return self._result(real, converged)
            if last and self._misleads(last, proposed, real):
                self._best = min(last, real, key=lambda point: point.energy)
                self._note(real.energy, real.norm, "the model has misled, so PySCF's solver went on")
                break
            self._best = real
            if not chosen.is_solved or self.builds == BUILDS:
                self._note(real.energy, real.norm, "progress has stalled, so PySCF's solver went on")
                break
            with guard:
                chosen = Chosen(*chosen.method.solve(real, goal.times(MARGIN)), chosen.method)
                self._note(real.energy, real.norm, "solved it in the corrected model")
        reason = f", since there is no model: {guard.reason}" if guard.failed else ""
        self._remarks = [f"PySCF's own solver ended the run{reason}."]
        return None

    @property
    def _ci_tolerance(self) -> float:
        goal = self._goal.times(MARGIN)
        tolerance = min(goal.gradient**2, goal.energy, getattr(self._mc.fcisolver, "conv_tol", np.inf))
        return tolerance if self._surface.solver.is_large else CLOSE_ROOTS * tolerance

    def _has_converged(self, real: Wavefunction, method: Method) -> bool:
        goal = self._goal
        # This is PySCF's test too. Here it also ensures that the build was made for the right density.
        has_settled = np.linalg.norm(real.ci.dm1 - self._built_for) < 3 * goal.gradient
        if not (has_settled and self._surface.solver.has_converged):
            return False
        return real.norm < goal.gradient and method.gain(real) < goal.energy / 2

    def _misleads(self, last: Wavefunction, proposed: Wavefunction, real: Wavefunction) -> bool:
        if self._surface.solver.followed:  # its energy may rise on the way
            return real.norm > last.norm
        return is_poor(
            real.energy - last.energy - real.noise - self._goal.energy, proposed.energy - last.energy
        )

    def _note(self, energy: float, gradient: float, action: str) -> None:
        steps = self._surface.steps - sum(cycle.model_steps for cycle in self.record)
        entry = replace(
            Cycle.plain(gradient), energy=energy, gradient=gradient, action=action, model_steps=steps
        )
        self.record.append(entry)
        self.record.last = None
        self._log.info("pyscf-crop: %s", entry.story)

    def _variables(self, point: Wavefunction) -> dict[str, Any]:
        """By the names that PySCF's own loop has for them."""
        mc, ci = self._mc, point.ci
        mo = mc.rotate_mo(point.mo, np.eye(point.mo.shape[1]))  # with its symmetry labels
        found = {"casscf": mc, "mo": mo, "mo_coeff": self._start, "e_tot": point.energy, "e_cas": ci.energy}
        found |= {"fcivec": ci.vector, "casdm1": ci.dm1, "casdm2": ci.dm2, "imacro": self.builds, "imicro": 1}
        found |= {"norm_gorb": point.norm, "norm_gorb0": point.norm, "norm_gci": None, "log": self._log}
        found |= {"ncore": mc.ncore, "ncas": mc.ncas, "nocc": mc.ncore + mc.ncas, "nmo": mo.shape[1]}
        found["norm_ddm"] = float(np.linalg.norm(ci.dm1 - self._built_for))
        return found | {"tol": self._goal.energy, "conv_tol_grad": self._goal.gradient}

    def _report(self, point: Wavefunction, converged: bool, last: Wavefunction | None) -> None:
        self.record.last = point.energy, point.norm
        self._log.info(
            "real build %d  CASSCF E = %#.15g  |grad[o]| = %5.3g", self.builds, point.energy, point.norm
        )
        change = (
            point.energy - last.energy if last else point.energy
        )  # as PySCF has it before its first cycle
        variables = self._variables(point) | {"conv": converged, "de": change, "elast": point.energy}
        if self._mc.chkfile:
            self._mc.dump_chk(variables)
        if callable(self._callback):
            self._callback(variables)

    def _result(self, point: Wavefunction, converged: bool) -> Result:
        mc, variables, levels = self._mc, self._variables(point), None
        mo, vector, dm1 = variables["mo"], point.ci.vector, point.ci.dm1
        self._remarks.append(self._surface.solver.new_number(point.ci))
        if mc.canonicalization:
            core, active = self._surface.split(point.mo)
            change = self._surface.integrals.potentials(core[:, :0], active, dm1 - self._built_for).active
            with attributes(mc, get_fock=lambda *_, **__: self._surface.fock + change):
                mo, vector, levels = mc.canonicalize(
                    mo, vector, None, mc.sorting_mo_energy, mc.natorb, dm1, self._log
                )
            if mc.natorb:
                dm1 = np.diag(mc.mo_occ[mc.ncore : mc.ncore + mc.ncas])
        elif mc.natorb:
            self._log.warn("natorb has no effect without canonicalization. Call mc.cas_natorb_() instead.")
        if mc.chkfile:
            mc.dump_chk(variables | {"mo": mo, "fcivec": vector, "casdm1": dm1, "mo_energy": levels})
        return converged, point.energy, point.ci.energy, vector, mo, levels

    def _close(self, converged: bool, mo: np.ndarray) -> None:
        mc = self._mc
        active, overlap = slice(mc.ncore, mc.ncore + mc.ncas), private.reference(mc).get_ovlp()
        least = least_overlap(self._start[:, active], mo[:, active], overlap)
        parts = [
            f"pyscf-crop: CASSCF {'converged' if converged else 'not converged'},"
            f" with {self.builds} real build{'s' * (self.builds != 1)}.",
            f"The least overlap with the starting active space is {least:.2f}.",
            "" if least > KEPT else what_has_left(mc.mol, self._start, mo, overlap, active),
        ]
        self._log.note("%s", " ".join(filter(None, [*parts, *self._remarks])))
        if self.path is not None:
            self.record.state_changed = bool(self.path.overlaps) and least < KEPT
            if self.record.state_changed:
                self._log.warn(
                    "The active space has changed since the last geometry, so the curve is not smooth."
                )
            self.path = extended(mc, self.path, mo) if converged else Trajectory()

    def _require_orthonormal(self) -> None:
        """PySCF would go on, and give a wrong energy."""
        mo = self._start
        error = abs(mo.T @ private.reference(self._mc).get_ovlp() @ mo - np.eye(mo.shape[1])).max()
        if not error < ORTHONORMAL:
            raise ValueError(
                f"The starting orbitals are not orthonormal: their overlaps are off by {error:.1e}. "
                "If they belong to another geometry or basis, use mcscf.project_init_guess"
            )
