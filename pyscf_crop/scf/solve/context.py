"""What the algorithm of a run is given in each cycle."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...mixing.system import Point
from ..pyscf_loop.call import Call
from ..pyscf_loop.loop_state import LoopState


@dataclass(frozen=True)
class MixerOptions:
    """`builder` is the SCF object for rCROP's own Fock builds."""

    min_space: int
    damp: float
    precondition: bool
    builder: Any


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
    requested : ndarray or None
        The density of a state that is to be held, as the user gave it.
    """

    call: Call
    loop: LoopState
    options: MixerOptions
    log: Any
    number: int
    present: Point
    trial: Point | None
    source: np.ndarray | None
    requested: np.ndarray | None
