"""Between the caller's arrays and options, and the flat double-precision vectors of the methods."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks
from .methods import METHODS, WITH_LINE_SEARCH, Method, Point, Setting
from .subspace import Subspace

DEFAULT_DEPTH = 5  # the top of the range that the paper finds useful


@dataclass
class Options:
    """The options that `root` and `Stepper` share, checked."""

    method: str
    depth: int | None
    beta: float
    line_search: bool
    precondition: Callable[[Any], Any] | None
    inner: Callable[[Any, Any], complex] | None

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method.lower() not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        self.method = self.method.lower()
        if self.depth is not None:
            self.depth = checks.integer("depth", self.depth, 0)
        self.beta = checks.number("beta", self.beta)
        if self.beta == 0:
            raise ValueError("beta must not be zero")
        if checks.flag("line_search", self.line_search) and self.method not in WITH_LINE_SEARCH:
            raise ValueError(
                f"line_search works on the real residual of the mixed point, which {self.method!r} does "
                f"not evaluate: use {', '.join(WITH_LINE_SEARCH)}"
            )
        checks.function("precondition", self.precondition)
        checks.function("inner", self.inner)


class Problem:
    """The shape and precision of the unknown, as `x0` gives them."""

    def __init__(self, x0: np.ndarray, options: Options, tol: float) -> None:
        self.shape = x0.shape
        self.single = is_single(x0)
        self._options = options
        self.history = Subspace(options.depth, inner=self._inner if options.inner else None)
        eps = float(np.finfo(np.float32 if self.single else float).eps)
        self._setting = Setting(self.history, options.beta, tol, options.line_search, self._precondition, eps)

    def start(self, point: Point) -> Method:
        return METHODS[self._options.method](self._setting, point)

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


def is_single(x: np.ndarray) -> bool:
    return x.dtype in (np.float32, np.complex64)
