"""Between the caller's arrays and options, and the flat double-precision vectors of the methods."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..linalg.subspace import Subspace
from ..support import checks
from .auto import auto
from .events import Iterate, Method, Setting
from .methods import METHODS as PUBLISHED
from .methods import WITH_LINE_SEARCH
from .monotone import monotone

METHODS = {"auto": auto, **PUBLISHED}
DEFAULT_DEPTH = 5  # the top of the range that the paper finds useful


@dataclass
class SolverOptions:
    """The options that `root` and `Stepper` share, checked."""

    method: str
    depth: int | None
    beta: float
    line_search: bool
    precondition: Callable[[Any], Any] | None
    inner: Callable[[Any, Any], complex] | None
    bounds: Any = None
    objective: Callable[[Any], float] | None = None
    finds_scale: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method.lower() not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        self.method = self.method.lower()
        if self.depth is not None:
            self.depth = checks.integer("depth", self.depth, 0)
        self.beta = checks.number("beta", self.beta)
        if self.beta == 0:
            raise ValueError("beta must not be zero")
        if checks.flag("line_search", self.line_search) and self.method == "auto":
            self.method = "adaptive"
        if self.objective and self.method != "auto":
            raise ValueError(
                f"objective works with method 'auto' and no line_search, not with {self.method!r}"
            )
        if self.line_search and self.method not in WITH_LINE_SEARCH:
            raise ValueError(
                f"line_search works on the real residual of the mixed point, which {self.method!r} does "
                f"not evaluate: use {', '.join(WITH_LINE_SEARCH)}"
            )
        checks.function("precondition", self.precondition)
        checks.function("inner", self.inner)


class RootProblem:
    """The shape and precision of the unknown, as `x0` gives them."""

    def __init__(self, x0: np.ndarray, options: SolverOptions) -> None:
        self.shape = x0.shape
        self.single = is_single(x0)
        self._options = options
        self.history = Subspace(options.depth, inner=self._inner if options.inner else None)
        self._bounds = None if options.bounds is None else _limits(options.bounds, x0)

    def start(self, point: Iterate, tol: float) -> Method:
        options, eps = self._options, float(np.finfo(np.float32 if self.single else float).eps)
        objective = self._objective if options.objective else None
        setting = Setting(
            self.history,
            options.beta,
            tol,
            options.line_search,
            self._precondition,
            eps,
            self.clip,
            objective,
            options.finds_scale,
        )
        return (monotone if objective else METHODS[options.method])(setting, point)

    def clip(self, x: np.ndarray) -> np.ndarray:
        return x if self._bounds is None else np.clip(x, *self._bounds)

    def _objective(self, x: np.ndarray) -> float:
        assert self._options.objective is not None
        with np.errstate(all="ignore"):  # a mixed point may lie outside its domain
            return float(checks.array("the result of objective", self._options.objective(self.shaped(x)), ()))

    def flat(self, name: str, value: Any) -> np.ndarray:
        """The caller's `value` as a flat vector, which may share its memory."""
        array = checks.array(name, value, self.shape)
        return array.astype(complex if array.dtype.kind == "c" else float, copy=False).reshape(-1)

    def shaped(self, vector: np.ndarray) -> np.ndarray:
        """A copy of `vector` in the caller's shape and precision."""
        narrow = np.complex64 if vector.dtype.kind == "c" else np.float32
        return vector.astype(narrow if self.single else vector.dtype).reshape(self.shape)

    def _inner(self, a: np.ndarray, b: np.ndarray) -> complex:
        assert self._options.inner is not None
        a, b = a.reshape(self.shape), b.reshape(self.shape)
        a.flags.writeable = b.flags.writeable = False
        return checks.array("the result of inner", self._options.inner(a, b), ()).item()

    def _precondition(self, f: np.ndarray) -> np.ndarray:
        if self._options.precondition is None:
            return f
        return self.flat("the result of precondition", self._options.precondition(self.shaped(f)))


def _limits(bounds: Any, x0: np.ndarray) -> list[np.ndarray]:
    """The lower and upper bound of each element, flat."""
    try:
        lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        pairs = (lower, -np.inf), (upper, np.inf)
        limits = [
            np.broadcast_to(np.asarray(none if b is None else b, float), x0.shape).ravel()
            for b, none in pairs
        ]
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (lower, upper), each a number, None or of shape {x0.shape}"
        ) from None
    if x0.dtype.kind == "c" or not (limits[0] <= limits[1]).all():
        raise ValueError("bounds need a real x0, and lower <= upper")
    return limits


def is_single(x: np.ndarray) -> bool:
    return x.dtype in (np.float32, np.complex64)
