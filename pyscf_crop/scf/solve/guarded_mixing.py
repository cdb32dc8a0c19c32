"""One of the paper's iterations in a run: with the mixer's options, and the safeguards of its history."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyscf import scf

from ...linalg.crop import agree
from ...mixing.fractional import damped, next_length
from ...mixing.problem import Problem
from ...mixing.record import Cycle, Event
from ...mixing.system import Point
from ...support import checks
from . import paper
from .context import Context
from .workspace import Workspace

IGNORED = 0.02  # a mixed entry would forget a trial point with less weight than this


class GuardedMixing:
    """Mixes each trial point into the run's history, and makes the matrix of the mixed point.

    With the safeguard, a mixed entry is kept only while its control residual agrees with the mixed pair's own
    commutator. That is the real residual in Hartree-Fock, and in DFT lacks only the functional's curvature.
    """

    def __init__(self, workspace: Workspace, problem: Problem) -> None:
        self._workspace, self._problem = workspace, problem
        self._length = 1.0  # of the step along F_out - F_in, if occupations are fractional

    def mix(self, context: Context, trial: Point | None, keep_raw: bool = False) -> tuple[Point, Cycle]:
        """The mixed point, and its record. With `keep_raw`, the history gains the `trial` itself."""
        history, problem = self._workspace.history, self._problem
        if trial is None:
            return context.present, Cycle.plain(context.present.norm)
        if problem.fractional:
            self._length = next_length(self._length, trial.norm, history.subspace.norms)
        if not history or len(history) + 1 < context.options.min_space:
            cycle = Cycle.plain(trial.norm, len(history) + 1)
            history.push(trial)
            return trial, cycle

        if keep_raw or problem.as_diis or problem.fractional or self._workspace.variant == "anderson":
            iteration = paper.anderson(history, trial)
            cycle = Cycle("anderson", trial.norm, iteration.mixed.norm, np.nan, iteration.weights)
        elif self._workspace.variant == "crop-anderson" and not self._workspace.guarded:
            iteration = paper.crop_anderson(history, trial)
            cycle = Cycle("crop", trial.norm, iteration.mixed.norm, np.nan, iteration.weights)
        else:
            iteration, cycle = self._checked(context, trial)
        history.push(iteration.entry)
        return iteration.mixed, cycle

    def matrix(self, context: Context, mixed: Point) -> np.ndarray:
        """The matrix of the `mixed` point, damped and shifted."""
        system, damp, matrix = self._workspace.system, context.options.damp, mixed.effective
        if self._problem.fractional:
            return matrix if context.source is None else damped(system, mixed, self._length).effective
        if damp and mixed.previous is not None:
            matrix = (1 - damp) * matrix + damp * mixed.previous
        # The loop's own shift is about the present density, and would undo the mixing.
        about = mixed if self._workspace.guarded and not self._problem.as_diis else context.present
        return matrix + system.loop_shift(context.loop.level_shift, about.dm)

    def _checked(self, context: Context, trial: Point) -> tuple[paper.Iteration, Cycle]:
        """CROP or rCROP, with the control residual set against the mixed pair's commutator."""
        workspace = self._workspace
        iteration = paper.crop(workspace.history, trial)
        mixed, weights, _ = iteration
        real = workspace.system.commutator(mixed.fock, mixed.dm)
        has_parted = workspace.guarded and not agree(mixed.residual, real)
        is_ignored = workspace.guarded and abs(weights[-1]) < IGNORED
        remark = Event.CONTROL_PARTED.value if has_parted else ""
        cycle = Cycle("crop", trial.norm, mixed.norm, float(np.linalg.norm(real)), weights, remark)

        if workspace.variant == "rcrop" and not is_ignored:
            needs_build = isinstance(context.options.builder, scf.hf.KohnShamDFT)
            evaluate: Any = partial(self._built, context) if needs_build else partial(replace, residual=real)
            iteration = paper.rcrop(workspace.history, trial, evaluate)
            cycle = replace(cycle, kind="rcrop", real_norm=iteration.mixed.norm, fock_builds=int(needs_build))
        elif is_ignored or has_parted:
            iteration, cycle = iteration._replace(entry=trial), replace(cycle, kind="anderson")
        return iteration, cycle

    def _built(self, context: Context, mixed: Point) -> Point:
        """The `mixed` point with a real Fock build of its own."""
        system, mf, call = self._workspace.system, context.options.builder, context.call
        h1e = call.h1e if context.loop.h1e is None else context.loop.h1e
        density = system.native(mixed.dm).copy()
        fock = mf.get_fock(h1e, call.s, mf.get_veff(mf.mol, density), density)
        fock = checks.finite("the Fock matrix of the mixed density", system.spin_blocks(fock))
        return replace(system.evaluate(fock, mixed.dm), previous=mixed.previous)
