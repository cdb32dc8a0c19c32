"""The three algorithms of Wan and Międlar, for SCF, with nothing added.

An iterate x is a density D with its Fock matrix F, and its residual f is the commutator FDS - SDF. The
paper's trial step x + f is PySCF's own: it diagonalises F, fills the levels and builds the new Fock matrix.
Each function here does the rest of one iteration. Over the entries of the history and the trial point, it
finds

    w = argmin |sum_i w_i f_i|    with    sum_i w_i = 1,

and the mixed point sum_i w_i (x_i, f_i), whose Fock matrix is diagonalised next. The algorithms differ in the
entry that the history then gains. `guarded_mixing.py` has the safeguards.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...mixing.history import History
from ...mixing.system import Point


class Iteration(NamedTuple):
    mixed: Point
    weights: np.ndarray
    entry: Point  # for the history


def anderson(history: History, trial: Point) -> Iteration:
    """Algorithm 1, which is Pulay's DIIS, for comparison: the history gains the trial point."""
    mixed, weights = history.mix(trial)
    return Iteration(mixed, weights, entry=trial)


def crop(history: History, trial: Point) -> Iteration:
    """Algorithm 2: the history gains the mixed point, with its mixed (control) residual."""
    mixed, weights = history.mix(trial)
    return Iteration(mixed, weights, entry=mixed)


def crop_anderson(history: History, trial: Point) -> Iteration:
    """Algorithm 3. It takes CROP's steps, but tests the trial point for convergence, as PySCF's loop does."""
    return crop(history, trial)


def rcrop(history: History, trial: Point, evaluate: Callable[[Point], Point]) -> Iteration:
    """Algorithm 2 with real residuals: `evaluate` gives the mixed point its own."""
    mixed, weights = history.mix(trial)
    real = evaluate(mixed)
    return Iteration(real, weights, entry=real)
