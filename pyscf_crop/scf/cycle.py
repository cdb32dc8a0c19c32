"""What the algorithm of a run is given in each cycle, and what it returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np

from ..mixing.history import History
from ..mixing.progress import Progress
from ..mixing.record import Cycle, Event
from ..mixing.system import Point, System
from .context import Call, Loop, MixerOptions
from .filling import Occupations
from .steps.step import Step

if TYPE_CHECKING:
    from .modelling import Modelling

Variant = Literal["anderson", "crop", "crop-anderson", "rcrop"]


@dataclass(frozen=True)
class Shared:
    """The parts of a run that outlast a change of algorithm. It is `guarded` if the safeguard is on."""

    system: System
    history: History
    variant: Variant
    guarded: bool
    progress: Progress
    modelling: "Modelling"

    def has_stalled(self, norm: float, gain: float = 0.0) -> bool:
        """Note a point as `Progress` does. After a stall, the history and the model are given up."""
        has_stalled = self.progress.has_stalled(norm, gain)
        if has_stalled:
            self.history.clear()
            if self.modelling.model:
                self.modelling.drop("the run has stalled with it")
        return has_stalled


@dataclass(frozen=True)
class Context:
    """One cycle's input.

    Attributes
    ----------
    number : int
        The cycles that the mixer has had before this one.
    present : Point
        The density and Fock matrix that have just come in.
    trial : Point or None
        The point to mix in: the `present` one, a restored one, or None at an initial guess.
    source : ndarray or None
        The matrix whose diagonalisation gave the `present` density.
    """

    call: Call
    loop: Loop
    options: MixerOptions
    log: Any
    number: int
    present: Point
    trial: Point | None
    source: np.ndarray | None


@dataclass(frozen=True)
class Proposal:
    """The `matrix` to diagonalise next, level shift included. It has no `step` if it is only mixed.

    The `event` says why the safeguard acted. A step that `is_candidate` only tries another state.
    """

    matrix: np.ndarray
    cycle: Cycle
    step: Step | None = None
    event: Event | None = None
    is_candidate: bool = False


class Algorithm(Protocol):
    """`Descent` if there is an energy to minimise, and else `FixedPoint`."""

    def advance(self, context: Context) -> Proposal:
        """Take in the new point, and say where to go next."""

    def last_step(self, fill: Occupations, last: Point) -> Step | None:
        """The model's solution next to the loop's `last` real point, if the run may end on that."""

    def retreat(self) -> Step | None:
        """A step to another state, since PySCF's loop cannot hold the present one; None if there is none."""
