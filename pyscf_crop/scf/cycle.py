"""What an algorithm is given, and what it returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...mixing.history import History
from ...mixing.iteration import Variant
from ...mixing.progress import Progress
from ...mixing.record import Cycle
from ...mixing.system import Point, System
from ..context import Call, Loop, MixerOptions
from ..modelling import Modelling


@dataclass(frozen=True)
class Shared:
    """The parts of a run that outlast a change of algorithm. It is `guarded` if the safeguard is on."""

    system: System
    history: History
    variant: Variant
    guarded: bool
    progress: Progress
    modelling: Modelling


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
class Step:
    """A point of the model, whose ``effective`` gives its density when the loop diagonalises and fills it.

    `predicted` is its energy less the centre's. If it is not `aufbau`, its empty levels had to be raised.
    """

    point: Point
    predicted: float = 0.0
    solved: bool = True
    aufbau: bool = True


@dataclass(frozen=True)
class Proposal:
    """The `matrix` to diagonalise next, level shift included. It has no `step` if it is only mixed.

    The `remark` says why the safeguard acted, if it did.
    """

    matrix: np.ndarray
    cycle: Cycle
    step: Step | None = None
    remark: str = ""
