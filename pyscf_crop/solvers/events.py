"""How a method talks to its driver: it is a generator that asks for residuals and reports its steps.

A method yields `Evaluate` and is sent the `Iterate` found there, or yields `Finished` when it has finished
one, or a `Status` if it advises stopping.
It may overwrite the x of a point unless that is read-only; f it only reads. Methods drop their
vectors early (``del``), which is what holds memory to 2m + 6 vectors.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..linalg.subspace import Subspace, output, parts


class Status(IntEnum):
    """Why a solver stopped.

    Attributes
    ----------
    CONVERGED
        The real residual is under the tolerance.
    MAXITER, MAXFEV
        Out of steps, or of evaluations.
    BREAKDOWN
        The control residual is under the tolerance, and the real one is not.
    DIVERGED, NAN
        The residual has grown without bound, or is NaN.
    ROUNDING
        The last bits of x change the residual by as much as is left.
    STALLED
        No recovery makes progress.
    """

    CONVERGED = 0
    MAXITER = 1
    BREAKDOWN = 2
    DIVERGED = 3
    NAN = 4
    MAXFEV = 5
    ROUNDING = 6
    STALLED = 7


class Iterate(NamedTuple):
    x: np.ndarray
    f: np.ndarray
    norm: float


class Evaluate(NamedTuple):
    x: np.ndarray
    tentative: bool = False  # a line search can back away from NaN or overflow here


class Finished(NamedTuple):
    point: Iterate
    weights: np.ndarray
    real: bool = True  # False: point.f is a control residual


Method = Generator[Evaluate | Finished | Status, Any, None]
Search = Generator[Evaluate, Iterate, Iterate]


@dataclass
class Setting:
    """What a method works with."""

    history: Subspace
    beta: float
    tol: float
    line_search: bool
    precondition: Callable[[np.ndarray], np.ndarray]
    eps: float  # precision in which the function is evaluated
    clip: Callable[[np.ndarray], np.ndarray]  # into the bounds
    objective: Callable[[np.ndarray], float] | None
    finds_scale: bool = False  # nothing is known of the scale and sign of f

    def trial(self, x: np.ndarray, f: np.ndarray) -> Evaluate:
        """The trial point x + beta P f, written over x if it can be."""
        step = self.precondition(f)
        out = output(x, x.size, np.result_type(x, step))
        for part in parts(x.size):
            np.add(x[part], step[part] if self.beta == 1 else self.beta * step[part], out=out[part])
        return Evaluate(out)
