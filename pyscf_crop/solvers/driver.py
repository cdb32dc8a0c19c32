"""`root` and `fixed_point`: run a method, and judge it by the real residual alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..linalg.least_squares import EPS
from ..support import checks
from .events import Evaluate, Finished, Iterate, Status
from .problem import DEFAULT_DEPTH, RootProblem, SolverOptions, is_single

MESSAGES = {
    Status.CONVERGED: "The residual is under tol.",
    Status.MAXITER: "The maximum number of steps (maxiter) was reached.",
    Status.BREAKDOWN: "Breakdown: the control residual is under tol but the real residual is not. "
    "Try method='auto' or 'rcrop'.",
    Status.DIVERGED: "The iteration diverged. Try a smaller beta, or its opposite sign.",
    Status.NAN: "The function returned NaN.",
    Status.MAXFEV: "The maximum number of evaluations (maxfev) was reached.",
    Status.ROUNDING: "The residual is as small as rounding allows for an x of this size, but not under tol. "
    "Raise tol, or set rtol.",
    Status.STALLED: "No method makes progress: x may be a local minimum of the residual. Try another x0.",
}
RAN_AWAY = "x has grown until func(x) == x by rounding alone. The map may have no fixed point."
LOST_IN_ROUNDING = 0.01  # share of the first residual


def root(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    method: str = "auto",
    depth: int | None = DEFAULT_DEPTH,
    beta: float | None = None,
    tol: float | None = None,
    maxiter: int = 10_000,
    callback: Callable[[Any, Any], Any] | None = None,
    line_search: bool = False,
    precondition: Callable[[Any], Any] | None = None,
    inner: Callable[[Any, Any], complex] | None = None,
    rtol: float = 0.0,
    maxfev: int | None = None,
    bounds: Any = None,
    objective: Callable[..., float] | None = None,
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
        "auto", or one of the published "adaptive", "picard", "anderson", "crop", "crop-anderson", "rcrop",
        "rcrop-anderson" and "nltgcr".
    depth : int or None
        Earlier points kept, the paper's m. None keeps all.
    beta : float, optional
        Length of the trial step, which "auto" shortens if it is too long. By default it is 1, except that
        "auto" measures it, sign included, unless there is a `precondition` or an `objective`.
    tol : float, optional
        Bound on the residual's 2-norm: by default 1e-10, and 1e-5 in single precision.
    maxiter : int
        Most steps to take.
    callback : callable, optional
        ``callback(x, f)`` after each step. On CROP steps f is the control residual.
    line_search : bool
        Li and Fukushima's line search, for "rcrop", "rcrop-anderson" and "adaptive". It turns "auto" into
        "adaptive".
    precondition : callable, optional
        Makes the trial step ``x + beta * precondition(f)``. `tol` still bounds f.
    inner : callable, optional
        ``inner(a, b)``, conjugate-linear in a, replaces `numpy.vdot` in every product and norm.
    rtol : float
        Also stop when the residual's norm is under this share of the first.
    maxfev : int, optional
        Most evaluations of `fun`.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        `fun` is evaluated only within these. Each is a number, an array like `x0`, or None.
    objective : callable, optional
        ``objective(x, *args)``, which the plain step lowers, as in EM. No step then raises it. For "auto".

    Returns
    -------
    OptimizeResult
        ``x`` and its real residual ``fun``; ``success``, ``status`` (a `Status`) and ``message``;
        ``nit`` and ``nfev``. ``residual_norms[k]`` is the norm that the method tests at step k (the
        start is step 0), ``real_norms[k]`` the real one or NaN where it was not evaluated, and
        ``weights[k - 1]`` the mixing weights behind step k. After a breakdown x is that step's
        point; after any other failure it is the best point seen.

    Raises
    ------
    TypeError, ValueError
        For a bad option, an `x0` that is not finite or lies outside the `bounds`, or a residual of another
        shape. A failure to converge raises nothing: see ``status``.

    Examples
    --------
    >>> result = root(lambda x: 2 - x**2, 1)
    >>> result.success, round(float(result.x), 8)
    (True, 1.41421356)
    """
    checks.function("fun", fun, optional=False)
    checks.function("callback", callback)
    checks.integer("maxiter", maxiter, 0)
    checks.function("objective", objective)
    args = args if isinstance(args, tuple) else (args,)
    value = None if objective is None else lambda x: objective(x, *args)
    length, finds_scale = 1.0 if beta is None else beta, beta is None and precondition is None
    options = SolverOptions(
        method, depth, length, line_search, precondition, inner, bounds, value, finds_scale
    )
    start = checks.array("x0", x0)
    tol = (1e-5 if is_single(start) else 1e-10) if tol is None else checks.number("tol", tol, 0)
    maxfev = None if maxfev is None else checks.integer("maxfev", maxfev, 1)
    solve = _Solve(lambda x: fun(x, *args), RootProblem(start, options), tol, maxfev, callback)
    return solve.result(solve.run(start, checks.number("rtol", rtol, 0), maxiter))


def fixed_point(func: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any) -> OptimizeResult:
    """Solve ``func(x, *args) = x``: `root`, with its options and result, on the residual ``func(x) - x``.

    The trial step is `func` itself: `beta` is 1 by default.

    Returns
    -------
    OptimizeResult
        As from `root`; ``fun`` is ``func(x) - x``.

    Raises
    ------
    TypeError, ValueError
        As `root` does.

    Examples
    --------
    >>> round(float(fixed_point(np.cos, 0).x), 8)
    0.73908513
    """
    checks.function("func", func, optional=False)

    def residual(x: np.ndarray, *args: Any) -> np.ndarray:
        # A func that updates its argument in place would otherwise seem to have converged.
        return checks.array("the result of func", func(x.copy(), *args), x.shape) - x

    options.setdefault("beta", 1.0)
    result = root(residual, x0, args, **options)
    if result.success and _has_run_away(np.asarray(x0), result, options.get("inner") or np.vdot):
        result.update(success=False, status=Status.DIVERGED, message=RAN_AWAY)
    return result


def _has_run_away(x0: np.ndarray, result: OptimizeResult, inner: Callable[[Any, Any], complex]) -> bool:
    """Whether x has gone so far that func(x) - x would be lost in rounding, were it as large as at first.

    A true fixed point that far away would need a map whose slope differs from 1 by only a few last bits.
    """
    way = result.x - x0
    rounding = np.finfo(result.x.dtype).eps * np.sqrt(abs(inner(way, way)))
    return bool(rounding > LOST_IN_ROUNDING * result.residual_norms[0])


class _Solve:
    """One run of `root`: counts the evaluations, and keeps the histories and the best point."""

    def __init__(
        self,
        fun: Callable[[Any], Any],
        problem: RootProblem,
        tol: float,
        maxfev: int | None,
        callback: Callable[..., Any] | None,
    ) -> None:
        self.fun, self.problem, self.tol, self.callback = fun, problem, tol, callback
        self.nfev, self.maxfev = 0, maxfev
        self.best: Iterate | None = None
        self.norms: list[float] = []
        self.real_norms: list[float] = []
        self.weights: list[np.ndarray] = []

    def run(self, x0: np.ndarray, rtol: float, maxiter: int) -> Status:
        x = self.problem.flat("x0", x0).copy()
        if not np.isfinite(self.problem.history.norm(x)):
            raise ValueError("x0 contains NaN or infinity")
        if not np.array_equal(self.problem.clip(x), x):
            raise ValueError("x0 lies outside the bounds")
        point: Any = self.evaluate(x)
        self.tol = max(self.tol, rtol * point.norm) if np.isfinite(point.norm) else self.tol
        self.norms.append(point.norm)
        self.real_norms.append(point.norm)
        status = self.failure(point.norm)
        if status is None:
            status = self.verdict(point.norm, maxiter)
        method = self.problem.start(point, self.tol)
        x = point = None  # type: ignore[assignment]
        while status is None:
            event, point = method.send(point), None
            if isinstance(event, Status):
                status = event
            elif isinstance(event, Evaluate) and self.nfev == self.maxfev:
                status = Status.MAXFEV
            elif isinstance(event, Evaluate):
                point = self.evaluate(event.x)
                status = None if event.tentative else self.failure(point.norm)
            else:
                status = self.finish(event, maxiter)
            del event
        return status

    def evaluate(self, x: np.ndarray) -> Iterate:
        self.nfev += 1
        x = self.problem.clip(x)
        f = self.problem.flat("the result of fun", self.fun(self.problem.shaped(x)))
        with np.errstate(over="ignore", invalid="ignore"):
            point = Iterate(x, f, self.problem.history.norm(f))
        if self.best is None or point.norm < self.best.norm:
            self.remember(point)
        return point

    def remember(self, point: Iterate) -> None:
        """Keep the best point without copying it: methods leave a read-only x alone."""
        point.x.flags.writeable = False
        # With a budget there may be no evaluation left to replace an f that fun has since overwritten.
        self.best = point if self.maxfev is None else point._replace(f=point.f.copy())

    def failure(self, norm: float) -> Status | None:
        if np.isnan(norm):
            return Status.NAN
        # Beyond 1/EPS times the first residual, the start is lost in rounding.
        return Status.DIVERGED if np.isinf(norm) or norm * EPS > self.norms[0] else None

    def verdict(self, norm: float, maxiter: int) -> Status | None:
        if norm <= self.tol:
            return Status.CONVERGED
        return Status.MAXITER if len(self.weights) >= maxiter else None

    def finish(self, step: Finished, maxiter: int) -> Status | None:
        point = step.point
        self.norms.append(point.norm)
        self.real_norms.append(point.norm if step.real else np.nan)
        self.weights.append(step.weights)
        if self.callback is not None:
            self.callback(self.problem.shaped(point.x), self.problem.shaped(point.f))
        status = self.verdict(point.norm, maxiter)
        if status is not None and not step.real:
            if self.nfev == self.maxfev:
                return Status.MAXFEV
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
