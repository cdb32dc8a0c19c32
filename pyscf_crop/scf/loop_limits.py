"""Minima on which PySCF's own loop cannot end. `accelerate` lifts these limits, and a bare mixer cannot."""

from dataclasses import replace

import numpy as np
from scipy.fft import dct

from ..mixing.problem import Problem
from ..mixing.rotations import Orbitals
from ..mixing.system import SAME_STATE, Point, System, adjoint
from .pyscf_loop.occupations import keeps_state
from .solve.context import Context
from .solve.steps.step import Step

LEVELS_SETTLED = 100  # times the loop's tolerance: a residual at which the order of the levels has settled
PASSING_CYCLES = 3  # after so many, an unevenly filled shell or a misread step is no passing stage
CANNOT_HOLD = (
    "PySCF's loop cannot hold the lowest state found: %s. Use pyscf_crop.accelerate(mf), which converges to "
    "it. This run %s"
)
OUT_OF_REACH = (
    "A state lies %.4f Eh lower, but PySCF's loop cannot hold it. Use pyscf_crop.accelerate(mf), which "
    "converges to it. This run stays in the higher state."
)
RETREATS = "goes on to another state, which may lie higher."
STARTS_AGAIN = "starts again as plain DIIS, which may end higher, or not converge."
NOT_AUFBAU = "filling its lowest levels gives another state, so the last, unmixed step would undo it"
UNEVEN = "it fills a degenerate shell unevenly, which the point group forbids"
OTHER_OPEN_ORBITALS = "it chooses other open orbitals than the steps towards that state have"


def breaks_degeneracy(system: System, problem: Problem, present: Point, step: Step | None) -> bool:
    """Whether PySCF's treatment of the point group would keep its loop from converging here."""
    if not system.has_symmetry:
        return False
    if problem.cylindrical and not system.is_cylindrical((step.point if step else present).dm):
        return True
    # Under smearing, the loop's gradient includes the elements that symmetry forbids.
    return problem.fractional and system.asymmetry(present.fock) > max(problem.tolerance, 100 * present.norm)


def can_hold(system: System, problem: Problem, step: Step) -> bool:
    """Whether the model expects that the loop can end in the state of this `step`."""
    return step.aufbau and not breaks_degeneracy(system, problem, step.point, step)


def keeping_open_orbitals(system: System, present: Point, step: Step) -> Step:
    """The `step` to another restricted open shell, in a form that PySCF's loop will fill as it is meant.

    That loop chooses the open orbitals by their alpha energies in the `present` state, whatever the mixer's
    levels say. So the empty orbitals, whose form does not matter in this one step, are mixed until each has
    about their mean alpha energy, which is high.
    """
    x, levels = system.x[0], np.array(adjoint(system.x) @ step.point.effective @ system.x)
    density, alpha = system.orthonormal(step.point.dm).sum(axis=(0, 1)), adjoint(x) @ present.fock[0, 0] @ x
    irreps = np.asarray(getattr(system.basis, "orbsym", np.zeros(x.shape[1])))
    for irrep in set(irreps.tolist()):
        block = np.ix_(irreps == irrep, irreps == irrep)
        occupations, orbitals = np.linalg.eigh(density[block])
        if (empty := orbitals[:, occupations < 0.5]).size:
            own = adjoint(empty) @ levels[0, 0][block] @ empty
            turn = np.linalg.eigh(adjoint(empty) @ alpha[block] @ empty)[1]
            mixed = turn @ dct(np.eye(len(own)), type=4, norm="ortho")
            levels[0, 0][block] += (
                empty @ ((mixed * np.linalg.eigvalsh(own)) @ adjoint(mixed) - own) @ adjoint(empty)
            )
    return replace(step, point=replace(step.point, effective=system.from_orthonormal(levels)))


class LoopLimits:
    def __init__(self, system: System) -> None:
        self._system, self._uneven_cycles, self._misread_steps = system, 0, 0
        self._asked_for: np.ndarray | None = None  # the density of the last step

    def obstacle(self, problem: Problem, context: Context, step: Step | None, uneven: bool) -> str | None:
        """Why the loop cannot end where the run is going, if so.

        A violation of the aufbau rule counts only near convergence, since many vanish on the way, and only if
        the real Fock matrix has it too: the `step` may be to a state that the next build refuses.
        """
        trial, asked_for = context.trial, self._asked_for
        self._asked_for = step.point.dm if step and self._system.open_shell else None
        if trial is None or step is None or not problem.minimises:
            return None
        if asked_for is not None and self._system.distance(trial.dm, asked_for) > SAME_STATE:
            self._misread_steps += 1
        if self._misread_steps > PASSING_CYCLES:
            self._misread_steps = 0
            return OTHER_OPEN_ORBITALS
        self._uneven_cycles = self._uneven_cycles + 1 if uneven else 0
        if self._uneven_cycles >= PASSING_CYCLES:
            self._uneven_cycles = 0
            return UNEVEN
        if step.aufbau or trial.norm >= LEVELS_SETTLED * problem.tolerance:
            return None
        real = Orbitals(self._system, trial).settled()
        if keeps_state(context.call.mf, self._system, problem, real, context.loop.lasting_shift):
            return None
        return NOT_AUFBAU
