"""The solvers, one evaluation at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from .events import Evaluate, Finished, Iterate, Method
from .problem import DEFAULT_DEPTH, RootProblem, SolverOptions


class Stepper:
    """A solver for a loop that you own: give it x and f(x), and it returns the next point to evaluate.

    The options are those of `root`. Stopping is up to you. Every f you pass is a real residual, so
    test that. Methods with real residuals take two calls for one of their steps.

    Attributes
    ----------
    nit : int
        Steps finished.
    weights : ndarray or None
        Mixing weights of the last finished step, oldest entry first.

    Raises
    ------
    TypeError, ValueError
        For a bad option.

    Examples
    --------
    >>> stepper, x = Stepper(), np.zeros(2)
    >>> while np.linalg.norm(f := np.cos(x) - x) > 1e-10:
    ...     x = stepper.step(x, f)
    >>> x.round(6)
    array([0.739085, 0.739085])
    """

    def __init__(
        self,
        method: str = "auto",
        *,
        depth: int | None = DEFAULT_DEPTH,
        beta: float = 1.0,
        line_search: bool = False,
        precondition: Callable[[Any], Any] | None = None,
        inner: Callable[[Any, Any], complex] | None = None,
        bounds: Any = None,
        objective: Callable[[Any], float] | None = None,
    ) -> None:
        checks.function("objective", objective)
        self._options = SolverOptions(
            method, depth, beta, line_search, precondition, inner, bounds, objective
        )
        self.reset()

    def reset(self) -> None:
        """Forget the history, ready for another problem."""
        self.nit = 0
        self.weights: np.ndarray | None = None
        self._running: tuple[RootProblem, Method] | None = None
        self._tentative = False

    def step(self, x: ArrayLike, f: ArrayLike) -> np.ndarray:
        """The next point to evaluate, given the residual `f` at `x`.

        NaN or infinity raises ValueError and changes nothing, unless the method can draw back from it.
        """
        problem = self._running[0] if self._running else RootProblem(checks.array("x", x), self._options)
        flat_x, flat_f = problem.flat("x", x).copy(), problem.flat("f", f).copy()
        point = Iterate(flat_x, flat_f, problem.history.norm(flat_f))
        if not np.isfinite(problem.history.norm(flat_x)):
            raise ValueError("x contains NaN or infinity")
        if not (np.isfinite(point.norm) or self._tentative):
            raise ValueError("f contains NaN or infinity")

        # An exception in the caller's own callables ends the generator: the next call then starts afresh.
        running, self._running = self._running, None
        method = running[1] if running else problem.start(point, 0.0)
        event = method.send(point if running else None)
        while not isinstance(event, Evaluate):  # advice to stop is passed over: that is up to the caller
            if isinstance(event, Finished):
                self.nit += 1
                self.weights = event.weights
            event = next(method)
        self._running, self._tentative = (problem, method), event.tentative
        return problem.shaped(problem.clip(event.x))
