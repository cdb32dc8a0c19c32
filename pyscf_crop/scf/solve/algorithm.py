"""What the algorithm of a run does in each cycle, and what it returns."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...mixing.record import Cycle, Event
from ...mixing.system import Point
from ..pyscf_loop.occupations import Occupations
from .context import Context
from .steps.step import Step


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
    """`Descent` if there is an energy to minimise, `Following` for DIIS's solution, and else `FixedPoint`."""

    def advance(self, context: Context) -> Proposal | None:
        """Take in the new point, and say where to go next. None hands the run over to `Descent`."""

    def last_step(self, fill: Occupations, last: Point) -> Step | None:
        """The model's solution next to the loop's `last` real point, if the run may end on that."""
