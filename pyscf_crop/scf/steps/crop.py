"""The paper's step (Wan and Międlar, Algorithm 2), on which the other algorithms build.

An iterate is a density with its Fock matrix, and its residual the commutator f = FDS - SDF. The next matrix
to diagonalise is

    F = sum_i w_i F_i,    with the w that minimise |sum_i w_i f_i| and add up to 1.

`linalg/crop.py` finds w. This is the whole algorithm if there is neither an energy to minimise nor a model.
"""

from functools import partial

import numpy as np
from pyscf import scf

from ...mixing.fractional import damped, next_length
from ...mixing.iteration import mix
from ...mixing.problem import Problem
from ...mixing.record import Cycle
from ...mixing.system import Point
from ...support import checks
from .interface import Context, Proposal, Shared

STAGNATION = "stagnation"


class CropSteps:
    def __init__(self, shared: Shared, problem: Problem) -> None:
        self.shared, self.problem = shared, problem
        self.system, self.history, self.modelling = shared.system, shared.history, shared.modelling
        self._length = 1.0  # of the step along F_out - F_in, if occupations are fractional

    def advance(self, context: Context) -> Proposal:
        remark = self.clear_if_stalled(context.trial)
        mixed, cycle = self.mix(context, context.trial)
        return Proposal(self.mixed_matrix(context, mixed), cycle, remark=remark)

    def has_stalled(self, trial: Point, gain: float = 0.0) -> bool:
        """Note the progress of a `trial` that lies `gain` below the lowest point so far.

        A model that has led to a stall is dropped.
        """
        if not self.shared.guarded or self.problem.as_diis:
            return False
        has_stalled = self.shared.progress.has_stalled(trial.norm, gain)
        if has_stalled:
            self.modelling.drop("the run has stalled with it")
        return has_stalled

    def clear_if_stalled(self, trial: Point | None) -> str:
        """Empty the history after too many cycles without progress, and say so."""
        if trial is None or not self.has_stalled(trial):
            return ""
        self.history.clear()
        return STAGNATION

    def mix(self, context: Context, trial: Point | None, keep_raw: bool = False) -> tuple[Point, Cycle]:
        """The mixed point, and its record. With `keep_raw`, the history gains the `trial` itself."""
        if trial is None:
            return context.present, Cycle.plain(context.present.norm)
        problem, options, variant = self.problem, context.options, self.shared.variant
        if problem.fractional:
            self._length = next_length(self._length, trial.norm, self.history.subspace.norms)
        if keep_raw or problem.as_diis or problem.fractional:
            variant = "anderson"
        build = None
        if variant == "rcrop" and isinstance(options.builder, scf.hf.KohnShamDFT):
            build = partial(self._real_fock, context)
        guarded, min_space = self.shared.guarded, options.min_space
        return mix(
            self.system, self.history, trial, variant, guarded=guarded, min_space=min_space, build=build
        )

    def mixed_matrix(self, context: Context, mixed: Point) -> np.ndarray:
        """The matrix of the `mixed` point, damped and shifted."""
        system, damp, matrix = self.system, context.options.damp, mixed.effective
        if self.problem.fractional:
            return matrix if context.source is None else damped(system, mixed, self._length).effective
        if damp and mixed.previous is not None:
            matrix = (1 - damp) * matrix + damp * mixed.previous
        # The loop's own shift is about the present density, and would undo the mixing.
        about = mixed if self.shared.guarded and not self.problem.as_diis else context.present
        return matrix + system.loop_shift(context.loop.level_shift, about.dm)

    def _real_fock(self, context: Context, dm: np.ndarray) -> np.ndarray:
        """rCROP's own Fock build."""
        mf, call, density = context.options.builder, context.call, self.system.native(dm).copy()
        h1e = call.h1e if context.loop.h1e is None else context.loop.h1e
        fock = mf.get_fock(h1e, call.s, mf.get_veff(mf.mol, density), density)
        return checks.finite("the Fock matrix of the mixed density", self.system.spin_blocks(fock))
