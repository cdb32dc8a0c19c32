"""One SCF run. In each cycle it observes the new point, lets its algorithm advance, and returns a matrix."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..mixing.fractional import with_source
from ..mixing.history import History
from ..mixing.iteration import Variant
from ..mixing.progress import Progress
from ..mixing.record import Cycle
from ..mixing.system import Point, System
from .context import Call, Loop, MixerOptions
from .first_point import first_trial
from .loop_limits import STARTS_AGAIN, LoopLimits, breaks_degeneracy
from .modelling import Modelling
from .recognise import ProblemMonitor, entropy_term
from .steps import algorithm_for
from .steps.interface import Context, Proposal, Shared, Step


class Run:
    """It holds no reference to the SCF object, which would keep that and its integrals alive.

    Attributes
    ----------
    step : Step or None
        The last one, unless the mixed point was taken as it is.
    source : ndarray or None
        The matrix diagonalised last, level shift included.
    breaks_degeneracy : bool
        PySCF's treatment of the point group would keep its loop from converging here.
    """

    def __init__(
        self,
        call: Call,
        loop: Loop,
        system: System,
        history: History,
        variant: Variant,
        guarded: bool,
        log: Any,
    ) -> None:
        self.system, self.history, self.guarded = system, history, guarded
        self._monitor, self._limits = ProblemMonitor(call, loop, system, guarded), LoopLimits(system)
        self.problem = self._monitor.problem
        self.modelling = Modelling(system, call.mf, log, loop.announced.thorough)
        self.modelling.resolution = self.problem.resolution
        self.progress = Progress(max(self.problem.tolerance**2, self.problem.noise))
        self._shared = Shared(system, history, variant, guarded, self.progress, self.modelling)
        self.algorithm = algorithm_for(self.problem, use_model=True)(self._shared, self.problem)
        self.record: list[Cycle] = []
        self.step: Step | None = None
        self.source: np.ndarray | None = None
        self.breaks_degeneracy = False
        self._first: Any = None  # the point from which to start again as DIIS

    def cycle(self, call: Call, loop: Loop, options: MixerOptions, log: Any) -> tuple[np.ndarray, Cycle]:
        """The Fock matrix to diagonalise next, before the loop adds its level shift; and the record."""
        system, allowance = self.system, self.modelling.allowance
        present = self._observe(call, loop, options)
        trial: Point | None = present
        if not self.record:
            trial = first_trial(self._shared, self.problem, call, loop, present, options.precondition)
        context = Context(call, loop, options, log, len(self.record), present, trial, self.source)

        steps_before = allowance.steps
        allowance.next_cycle()
        proposal = self._within_the_loops_limits(context, self.algorithm.advance(context))

        self.step, self.source = proposal.step, np.array(proposal.matrix)
        remarks = ", ".join(filter(None, [proposal.remark, proposal.cycle.safeguard]))
        cycle = replace(proposal.cycle, safeguard=remarks, model_steps=allowance.steps - steps_before)
        return system.native(proposal.matrix - system.loop_shift(loop.level_shift, present.dm)), cycle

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

    def _observe(self, call: Call, loop: Loop, options: MixerOptions) -> Point:
        """The point that came in. If it shows the problem to be another, the algorithm is chosen anew."""
        point = self.system.point(call.f, call.d).copy()
        before, self.problem = self.problem, self._monitor.observe(call, loop, point, first=not self.record)
        if self.record and self.problem != before:
            if (
                self._monitor.gave_up
                or self.problem.minimises
                or self.problem.fractional != before.fractional
            ):
                self.history.clear()
            if self._monitor.gave_up:
                self.history.push(self._first)
        algorithm = algorithm_for(self.problem, options.precondition)
        if self.problem != before or algorithm is not type(self.algorithm):
            self.algorithm = algorithm(self._shared, self.problem)

        previous = None if call.f_prev is None else self.system.blocks(call.f_prev)
        if self._first is None:
            self._first, self.source = replace(point), previous
        if options.damp and not self.problem.fractional:
            point.previous = previous
        return self.with_energy(call.mf, point, loop.energy, loop.lasting_shift)

    def _within_the_loops_limits(self, context: Context, proposal: Proposal) -> Proposal:
        """The `proposal`, or a fresh start as DIIS if the loop could not end where that leads."""
        self.breaks_degeneracy = breaks_degeneracy(self.system, self.problem, context.present, proposal.step)
        if context.loop.announced.ends_on_any_minimum:
            return proposal
        obstacle = self._limits.obstacle(self.problem, context, proposal.step, self.breaks_degeneracy)
        if obstacle is None:
            return proposal
        context.log.warn(STARTS_AGAIN, obstacle)
        self._monitor.gave_up = True
        shift = self.system.loop_shift(context.loop.level_shift, self._first.dm)
        return replace(proposal, matrix=self._first.effective + shift, step=None)
