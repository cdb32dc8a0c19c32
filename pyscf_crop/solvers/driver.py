"""`root` and `fixed_point`: run a method, and judge it by the real residual alone."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from . import checks
from .least_squares import EPS
from .methods import Evaluate, Point, Step
from .problem import DEFAULT_DEPTH, Options, Problem, is_single


class Status(IntEnum):
    """Why a solver stopped."""

    CONVERGED = 0
    MAXITER = 1
    BREAKDOWN = 2
    DIVERGED = 3
    NAN = 4


MESSAGES = {
    Status.CONVERGED: "The residual is under tol.",
    Status.MAXITER: "The maximum number of steps (maxiter) was reached.",
    Status.BREAKDOWN: "Breakdown: the control residual is under tol but the real residual is not. "
    "Try method='adaptive' or 'rcrop'.",
    Status.DIVERGED: "The iteration diverged. Try a smaller beta, or its opposite sign.",
    Status.NAN: "The function returned NaN.",
}


def root(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    method: str = "adaptive",
    depth: int | None = DEFAULT_DEPTH,
    beta: float = 1.0,
    tol: float | None = None,
    maxiter: int = 10_000,
    callback: Callable[[Any, Any], Any] | None = None,
    line_search: bool = False,
    precondition: Callable[[Any], Any] | None = None,
    inner: Callable[[Any, Any], complex] | None = None,
) -> OptimizeResult:
    """Solve ``fun(x, *args) = 0`` by accelerating the trial step ``x + beta * fun(x)``.

    Parameters
    ----------
    fun : callable
        Returns the residual, in the shape of `x0`.
    x0 : array_like
        The start, of any shape, real or complex. Single precision is kept; integers become floats.
    args : tuple
        Further arguments of `fun`.
    method : str
        "adaptive", "picard", "anderson", "crop", "crop-anderson", "rcrop", "rcrop-anderson" or "nltgcr".
    depth : int or None
        Earlier points kept, the paper's m. None keeps all.
    beta : float
        Length of the trial step.
    tol : float, optional
        Bound on the residual's 2-norm: by default 1e-10, and 1e-5 in single precision.
    maxiter : int
        Most steps to take.
    callback : callable, optional
        ``callback(x, f)`` after each step. On CROP steps f is the control residual.
    line_search : bool
        Li and Fukushima's line search, for "rcrop", "rcrop-anderson" and "adaptive".
    precondition : callable, optional
        Makes the trial step ``x + beta * precondition(f)``. `tol` still bounds f.
    inner : callable, optional
        ``inner(a, b)``, conjugate-linear in a, replaces `numpy.vdot` in every product and norm.

    Returns
    -------
    OptimizeResult
        ``x`` and its real residual ``fun``; ``success``, ``status`` (a `Status`) and ``message``;
        ``nit`` and ``nfev``. ``residual_norms[k]`` is the norm that the method tests at step k (the
        start is step 0), ``real_norms[k]`` the real one or NaN where it was not evaluated, and
        ``weights[k - 1]`` the mixing weights behind step k. After a breakdown x is that step's
        point; after any other failure it is the best point seen.

    Examples
    --------
    >>> result = root(lambda x: 2 - x**2, 1, beta=0.3)
    >>> result.success, round(float(result.x), 8)
    (True, 1.41421356)
    """
    checks.function("fun", fun, optional=False)
    checks.function("callback", callback)
    checks.integer("maxiter", maxiter, 0)
    options = Options(method, depth, beta, line_search, precondition, inner)
    start = checks.array("x0", x0)
    tol = (1e-5 if is_single(start) else 1e-10) if tol is None else checks.number("tol", tol, 0)
    args = args if isinstance(args, tuple) else (args,)
    solve = _Solve(lambda x: fun(x, *args), Problem(start, options, tol), tol, callback)
    return solve.result(solve.run(start, maxiter))


def fixed_point(func: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any) -> OptimizeResult:
    """Solve ``func(x, *args) = x``: `root`, with its options and result, on the residual ``func(x) - x``.

    Examples
    --------
    >>> round(float(fixed_point(np.cos, 0).x), 8)
    0.73908513
    """
    checks.function("func", func, optional=False)

    def residual(x: np.ndarray, *args: Any) -> np.ndarray:
        # A func that updates its argument in place would otherwise seem to have converged.
        return checks.array("the result of func", func(x.copy(), *args), x.shape) - x

    return root(residual, x0, args, **options)


class _Solve:
    """One run of `root`: counts the evaluations, and keeps the histories and the best point."""

    def __init__(
        self, fun: Callable[[Any], Any], problem: Problem, tol: float, callback: Callable[..., Any] | None
    ) -> None:
        self.fun, self.problem, self.tol, self.callback = fun, problem, tol, callback
        self.nfev = 0
        self.best: Point | None = None
        self.norms: list[float] = []
        self.real_norms: list[float] = []
        self.weights: list[np.ndarray] = []

    def run(self, x0: np.ndarray, maxiter: int) -> Status:
        x = self.problem.flat("x0", x0).copy()
        if not np.isfinite(self.problem.history.norm(x)):
            raise ValueError("x0 contains NaN or infinity")
        point: Any = self.evaluate(x)
        self.norms.append(point.norm)
        self.real_norms.append(point.norm)
        status = self.failure(point.norm)
        if status is None:
            status = self.verdict(point.norm, maxiter)
        method = self.problem.start(point)
        x = point = None  # type: ignore[assignment]
        while status is None:
            event, point = method.send(point), None
            if isinstance(event, Evaluate):
                point = self.evaluate(event.x)
                status = None if event.tentative else self.failure(point.norm)
            else:
                status = self.finish(event, maxiter)
            del event
        return status

    def evaluate(self, x: np.ndarray) -> Point:
        self.nfev += 1
        f = self.problem.flat("the result of fun", self.fun(self.problem.shaped(x)))
        with np.errstate(over="ignore", invalid="ignore"):
            point = Point(x, f, self.problem.history.norm(f))
        if self.best is None or point.norm < self.best.norm:
            self.remember(point)
        return point

    def remember(self, point: Point) -> None:
        """Keep the best point without copying it: methods leave a read-only x alone."""
        point.x.flags.writeable = False
        self.best = point

    def failure(self, norm: float) -> Status | None:
        if np.isnan(norm):
            return Status.NAN
        # Beyond 1/EPS times the first residual, the start is lost in rounding.
        return Status.DIVERGED if np.isinf(norm) or norm * EPS > self.norms[0] else None

    def verdict(self, norm: float, maxiter: int) -> Status | None:
        if norm <= self.tol:
            return Status.CONVERGED
        return Status.MAXITER if len(self.weights) >= maxiter else None

    def finish(self, step: Step, maxiter: int) -> Status | None:
        point = step.point
        self.norms.append(point.norm)
        self.real_norms.append(point.norm if step.real else np.nan)
        self.weights.append(step.weights)
        if self.callback is not None:
            self.callback(self.problem.shaped(point.x), self.problem.shaped(point.f))
        status = self.verdict(point.norm, maxiter)
        if status is not None and not step.real:
            point = self.evaluate(point.x)
            self.real_norms[-1] = point.norm
        if status is not Status.CONVERGED:
            return status
        assert self.best is not None
        if point.norm > self.tol >= self.best.norm:  # an earlier trial point has passed
            return status
        if (failure := self.failure(point.norm)) is not None:
            return failure
        self.remember(point)
        return status if point.norm <= self.tol else Status.BREAKDOWN

    def result(self, status: Status) -> OptimizeResult:
        assert self.best is not None
        if np.isfinite(self.best.norm) and self.problem.history.norm(self.best.f) != self.best.norm:
            self.best = self.evaluate(self.best.x)  # fun has reused the array it returned
        if self.best.norm <= self.tol:
            status = Status.CONVERGED
        elif status is Status.CONVERGED:  # a noisy function did not repeat itself
            status = Status.BREAKDOWN
        return OptimizeResult(
            x=self.problem.shaped(self.best.x),
            fun=self.problem.shaped(self.best.f),
            success=status is Status.CONVERGED,
            status=status,
            message=MESSAGES[status],
            nit=len(self.weights),
            nfev=self.nfev,
            residual_norms=np.array(self.norms),
            real_norms=np.array(self.real_norms),
            weights=self.weights,
        )
