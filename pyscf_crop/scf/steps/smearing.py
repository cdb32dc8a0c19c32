"""Fractional occupations from PySCF's smearing: a minimum of the free energy E - TS, or of E - TS - mu N.

The variable is the matrix F_in that is diagonalised and filled, and the residual is F_out - F_in. About the
centre (F0, D0), a step solves

    F_in = F0 + G(D) - G(D0) + C(D - D0) + p S (D - D0) S,    D = D(F_in),

by mixing or, failing that, by minimising the free energy (Freysoldt, Boeck and Neugebauer 2009). G is the
response model, C the history's correction of it, and p the trust region's penalty.
"""

from functools import partial

from ...mixing.system import SAME_STATE, Point
from ...mixing.trust import TrustRegion
from ...model.self_consistent import smeared_state
from ...model.surface import Surface
from ..filling import Occupations
from .descent import DescentSteps
from .interface import Context, Proposal, Step


class SmearingSteps(DescentSteps):
    def propose(self, context: Context, troubled: bool) -> Proposal:
        if context.options.precondition:
            self.modelling.prepare(context.call, self.problem, context.present)
        fill = Occupations(context.call.mf, self.system, self.problem, context.present.dm)
        shift = partial(self.system.loop_shift, context.loop.lasting_shift)
        if context.trial is None:
            trust, others = TrustRegion(context.present), []
        else:
            trust, others = self.trust, self.other_points(context.trial)
        assert trust.centre is not None
        solve = partial(self._solve, fill, context.trial is None)
        return self.record_step(
            context, self.modelling.on_surface(solve, trust.centre, trust.penalty, others, shift)
        )

    def last_step(self, fill: Occupations, last: Point) -> Step:
        return self.modelling.on_surface(partial(self._solve, fill, False), last, 0.0, list(self.history))

    def _solve(self, fill: Occupations, is_guess: bool, surface: Surface) -> Step:
        system, centre, shell, tolerance = (
            self.system,
            surface.centre,
            self.modelling.shell,
            self.problem.tolerance,
        )
        source = centre.fock if is_guess else centre.fock - system.from_orthonormal(centre.residual)
        point, solved = smeared_state(surface, fill, source, tolerance)
        turned_back = None
        if is_guess or system.distance(point.dm, centre.dm) > SAME_STATE:  # a new state
            if turned := shell.turned_to_grid(point):
                point, solved = smeared_state(surface, fill, turned.effective, tolerance)
        else:
            turned_back = shell.turned_back(centre, point, tolerance)
        return Step(turned_back or point, min(surface.energy(point), 0.0), solved)
