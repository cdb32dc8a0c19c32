"""Where the first step begins, if the plain step from the initial guess overshoots.

The guess's Fock matrix often puts a metal's whole d shell above the ligands' levels, or below them. Filling
it then moves several electrons, and raises the energy by several Eh. Rotations take 20 to 40 steps of the
model to bring them back. Optimal damping (Cancès and Le Bris 2000) takes one to three: it fills the levels of

    F = F0 + t (F1 - F0),

with the t that minimises the energy between the guess (F0, D0) and the plain step (F1, D1).
"""

from ....mixing.system import Point
from ....model.surface import Surface
from ...pyscf_loop.occupations import Occupations

OVERSHOOTS = 0.5  # a smaller t means that the step ends higher than it began
# The least t. A guess for an ion has the wrong number of electrons, and so may lie below every mixture.
LEAST = 0.1
WORTHWHILE = 0.1  # Eh; a rotation of the orbitals gains about as much for the same work


def damped_start(surface: Surface, fill: Occupations, plain: Point) -> Point:
    """The lowest point with whole occupations that damping finds, from the centre and its `plain` step."""
    system, mixed, best = surface.system, surface.centre, plain
    if system.is_idempotent(mixed.dm):  # unlike a sum of atoms, the core guess has no good charges to keep
        return plain
    while True:
        step, change = best.dm - mixed.dm, best.fock - mixed.fock
        slope, curvature = system.trace(mixed.fock, step), system.trace(change, step)
        if curvature <= 0 or -slope >= OVERSHOOTS * curvature:
            return best
        t = max(-slope / curvature, LEAST)
        mixed = system.evaluate(mixed.fock + t * change, mixed.dm + t * step)
        point = surface(*fill.with_shift(mixed))
        gain = -system.energy_step(best, point)
        if gain < WORTHWHILE:
            return point if gain > 0 else best
        best = point
