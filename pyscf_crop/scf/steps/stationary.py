"""A state that need be no minimum: by maximum overlap, a user's rule, or a level shift on their guess.

There is no energy to steer by. CROP mixes, and from the mixed point (F0, D0) the model's equations

    F = F0 + G(D) - G(D0),    D = the present occupations in the orbitals of F,

are solved by further mixing. If that fails or goes far, it may lose the state, and the mixed matrix is taken.
"""

from dataclasses import replace
from functools import partial

from ...mixing.system import SAME_STATE, Point
from ...model.self_consistent import solve_by_mixing
from ...model.surface import Surface
from ..filling import Occupations
from .crop import CropSteps
from .interface import Context, Proposal, Step


class FixedOccupationSteps(CropSteps):
    def advance(self, context: Context) -> Proposal:
        remark = self.clear_if_stalled(context.trial)
        self.modelling.prepare(context.call, self.problem, context.present)
        mixed, cycle = self.mix(context, context.trial)
        step = None
        if self._model_applies(context):
            step = self.modelling.on_surface(partial(self._solve, context), mixed)
        matrix = step.point.effective if step else self.mixed_matrix(context, mixed)
        return Proposal(matrix, cycle, step, remark)

    def _model_applies(self, context: Context) -> bool:
        if self.modelling.model is None or self.problem.undecided:
            return False
        if context.trial is None and not self.problem.known_occupations:
            return False  # a guess does not show the occupations of a user's rule
        return self.modelling.allowance.pays_for_a_solve

    def _solve(self, context: Context, surface: Surface) -> Step | None:
        if surface.model is None:
            return None
        system, present, tolerance = self.system, context.present, self.problem.tolerance
        fill = Occupations(context.call.mf, system, self.problem, present.dm)
        shift = partial(system.loop_shift, context.loop.level_shift)
        point: Point | None = solve_by_mixing(surface, fill, shift, tolerance)
        if point is None:
            return None
        point = replace(point, dm=fill(point)[0])
        if system.distance(point.dm, present.dm) > SAME_STATE:
            return None
        return Step(self.modelling.shell.turned_back(present, point, tolerance) or point)
