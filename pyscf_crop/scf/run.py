"""One SCF run. In each cycle it observes the new point, lets its algorithm advance, and returns a matrix."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import lib

from ..mixing.fractional import with_source
from ..mixing.history import History
from ..mixing.progress import Progress
from ..mixing.record import Cycle, Event, Record
from ..mixing.system import SAME_STATE, Point, System
from .pyscf_loop.call import Call
from .pyscf_loop.loop_state import LoopState
from .pyscf_loop.occupations import Occupations
from .pyscf_loop.recognise import ProblemMonitor, entropy_term
from .solution.analysis import Analysis
from .solution.summary import ARTEFACT, DIIS_FAILS, OTHER_STATE, Summary
from .solution.verdicts import report_overlap, requested_density, warn_of_saddle
from .solve.algorithm import Algorithm, Proposal
from .solve.context import Context, MixerOptions
from .solve.descent import Descent
from .solve.first_point import first_trial
from .solve.fixed_point import FixedPoint
from .solve.following import Following
from .solve.model_keeper import ModelKeeper, has_wide_gap
from .solve.steps.step import Step
from .solve.workspace import Findings, Variant, Workspace


class Run:
    """It holds no reference to the SCF object, which would keep that and its integrals alive.

    Attributes
    ----------
    step : Step or None
        The last one, unless the mixed point was taken as it is.
    events : set of Event
        What the safeguard has had to do.
    source : ndarray or None
        The matrix diagonalised last, level shift included.
    breaks_degeneracy : bool
        PySCF's treatment of the point group would keep its loop from converging here.
    diis_fails : bool
        The run was to follow DIIS, but has gone to a minimum since that would not converge.
    requested : ndarray or None
        The density of the state that the user has asked for, if that need be no minimum.
    """

    def __init__(
        self,
        call: Call,
        loop: LoopState,
        system: System,
        history: History,
        variant: Variant,
        guarded: bool,
        log: Any,
    ) -> None:
        self.system, self.history, self.guarded = system, history, guarded
        self._monitor = ProblemMonitor(call, loop, system, guarded)
        self.problem = self._monitor.problem
        self.keeper = ModelKeeper(system, call.mf, log)
        self.progress = Progress(max(self.problem.tolerance**2, self.problem.noise))
        self.findings = Findings()
        self._workspace = Workspace(
            system, history, variant, guarded, self.progress, self.keeper, self.findings
        )
        self.algorithm = self._new_algorithm()
        self.events: set[Event] = set()
        self.record = Record()
        self.step: Step | None = None
        self.source: np.ndarray | None = None
        self.breaks_degeneracy = self.diis_fails = False
        self.requested: np.ndarray | None = None

    def cycle(self, call: Call, loop: LoopState, options: MixerOptions, log: Any) -> tuple[np.ndarray, Cycle]:
        """The Fock matrix to diagonalise next, before the loop adds its level shift; and the record."""
        system, steps_before = self.system, self.keeper.steps
        present = self._observe(call, loop, options)
        trial: Point | None = present
        if not self.record:
            trial = first_trial(self._workspace, self.problem, call, loop, present, options.precondition)
        context = Context(
            call, loop, options, log, len(self.record), present, trial, self.source, self.requested
        )

        proposal = self._advance(context)

        dm = (proposal.step.point if proposal.step else present).dm
        self.breaks_degeneracy = (
            self.problem.cylindrical and system.has_symmetry and not system.is_cylindrical(dm)
        )
        self.step, self.source = proposal.step, np.array(proposal.matrix)
        self.record.last = None
        cycle = replace(
            proposal.cycle,
            model_steps=self.keeper.steps - steps_before,
            energy=np.nan if loop.energy is None else float(loop.energy),
            gradient=float(self._gradient(present) if loop.gradient is None else loop.gradient),
            action=self._action(proposal),
        )
        if proposal.event:
            self.events.add(proposal.event)
            cycle = replace(cycle, safeguard=", ".join(filter(None, [proposal.event.value, cycle.safeguard])))
        return system.native(proposal.matrix - system.loop_shift(loop.level_shift, present.dm)), cycle

    def report_state(self, mf: Any, last: Point | None, summary: Summary) -> None:
        """Say what the user should know of the solution. It has no `last` point if it is that of DIIS."""
        log, problem, findings = lib.logger.new_logger(mf), self.problem, self.findings
        if problem.holds_state and self.requested is not None:
            dm = self.system.blocks(mf.make_rdm1())
            if self.system.is_idempotent(dm):
                report_overlap(self.system, self.requested, dm, log)
        if not ((problem.minimises or problem.follows_diis) and last and self.keeper.model):
            return
        analysis = Analysis(mf, self.system, last, self.keeper.model, summary)
        if findings.artefact is not None and log.verbose >= lib.logger.NOTE:
            gain = mf.e_tot - analysis.real_point(findings.artefact).energy
            summary.remarks += [ARTEFACT % gain] * bool(gain > 0)
        if not findings.is_examined and log.verbose >= lib.logger.WARN:
            warn_of_saddle(analysis, problem, bool(self.events), log)

    @property
    def orders_levels(self) -> bool:
        """Whether the levels of the last matrix are in the order in which they are to be filled."""
        return self.problem.minimises or (self.problem.follows_diis and self.step is not None)

    @property
    def remarks(self) -> list[str]:
        """What has happened that bears on the result, in sentences."""
        remarks = [OTHER_STATE] if Event.STATE_TAKEN in self.events else []
        remarks += [DIIS_FAILS] * self.diis_fails
        if reason := self.keeper.reason_for_none:
            verb = "dropped its" if self.keeper.steps else "had no"
            remarks.append(f"It {verb} response model: {reason.rstrip('.')}.")
        return remarks

    def _advance(self, context: Context) -> Proposal:
        """The algorithm's proposal. Following DIIS and minimising the energy can each lead to the other."""
        if self.problem.follows_diis and context.number == 0:
            fill = Occupations(context.call.mf, self.system, self.problem, context.present.dm)
            if has_wide_gap(self.system, context.present, fill):  # going downhill is quicker, and ends alike
                self._change_aim(follows_diis=False)
        if (proposal := self.algorithm.advance(context)) is None:
            self.diis_fails = True
            self._change_aim(follows_diis=False)
            proposal = self.algorithm.advance(context)
            assert proposal is not None
        if proposal.step and proposal.step.is_held:
            if self.system.distance(proposal.step.point.dm, context.present.dm) > SAME_STATE:
                self.history.clear()
            self._change_aim(follows_diis=True)
        return proposal

    def _change_aim(self, follows_diis: bool) -> None:
        self.problem = replace(
            self.problem, follows_diis=follows_diis, minimises=not follows_diis, seeks_lowest=False
        )
        self._monitor.problem, self.algorithm = self.problem, self._new_algorithm()
        self.progress.start_again()

    def _gradient(self, point: Point) -> float:
        """The commutator has each element of PySCF's orbital gradient twice."""
        return float(np.linalg.norm(self.system.commutator(point.fock, point.dm)) / np.sqrt(2))

    def _action(self, proposal: Proposal) -> str:
        """How the step was found, unless it was by mixing alone."""
        step = proposal.step
        if step is None:
            return ""
        if proposal.is_candidate:
            return "tried another state, which the model puts lower"
        if not step.modelled:
            return "went downhill within the trust radius, without the model"
        return "solved the SCF equations in the model" if step.solved else "went part of the way in the model"

    def with_energy(self, mf: Any, point: Point, energy: float | None, shift: Any) -> Point:
        """The loop's newest `point`, with its energy and, under smearing, its residual."""
        system, problem = self.system, self.problem
        if self.source is not None:
            point.energy_offset = problem.energy_offset(system, point.dm, entropy_term(mf))
        point.energy = energy if problem.has_energy else None
        if not problem.fractional:
            return point
        if np.any(shift):  # it changes the occupations, and so is a part of the problem
            fock = point.fock + system.loop_shift(shift, point.dm)
            point = replace(point, fock=fock, effective=fock, energy=None)
        return point if self.source is None else with_source(system, point, self.source)

    def _new_algorithm(self) -> Algorithm:
        if self.problem.minimises:
            return Descent(self._workspace, self.problem)
        return (Following if self.problem.follows_diis else FixedPoint)(self._workspace, self.problem)

    def _observe(self, call: Call, loop: LoopState, options: MixerOptions) -> Point:
        """The point that came in. If it shows the problem to be another, the algorithm is chosen anew."""
        point = self.system.point(call.f, call.d).copy()
        before, self.problem = self.problem, self._monitor.observe(call, loop, point, first=not self.record)
        if self.problem != before:
            if self.record and (self.problem.minimises or self.problem.fractional != before.fractional):
                self.history.clear()
            self.algorithm = self._new_algorithm()

        previous = None if call.f_prev is None else self.system.blocks(call.f_prev)
        if not self.record:
            self.source = previous
            if self.problem.holds_state:
                guess = loop.guess if loop.guess is not None else call.mf.init_guess
                self.requested = requested_density(
                    call.mf, self.system, guess if np.ndim(guess) else point.dm
                )
        if options.damp and not self.problem.fractional:
            point.previous = previous
        return self.with_energy(call.mf, point, loop.energy, loop.lasting_shift)
