"""The published iterations. `events` says how they run."""

from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np

from ..linalg.crop import MIN_COSINE, agree, crop_update
from ..linalg.subspace import Subspace
from .events import Evaluate, Finished, Iterate, Method, Search, Setting

CHECK_EVERY = 10  # most steps from check to check; checking then adds a tenth to the evaluations
OVERSHOOT = 10  # a mixed point this many times worse than its sources is outside the linear range
STALL = 1e-4  # a residual that changes by this share falls by its square, near the rounding of a norm
MAX_HALVINGS = 20  # a line search gives up at a millionth of the step
SUFFICIENT = 1e-4  # the customary sufficient-decrease constant of line searches


def picard(setting: Setting, point: Iterate) -> Method:
    while True:
        point = yield setting.trial(point.x, point.f)
        yield Finished(point, np.ones(1))


def anderson(setting: Setting, point: Iterate) -> Method:
    """Algorithm 1: the history holds the evaluated points."""
    history = setting.history
    while True:
        x, f, weights = crop_update(
            history, point.x, point.f, "trial", norm=point.norm, precise=True, out=point.x
        )
        request = setting.trial(x, f)
        del point, x, f
        point = yield request
        yield Finished(point, weights)


def crop(setting: Setting, point: Iterate, *, real: bool, report_trial: bool) -> Method:
    """Algorithms 2 (CROP) and 3 (CROP-Anderson, `report_trial`): the history holds the mixed points.

    With `real`, their residuals are evaluated instead of mixed: rCROP and rCROP-Anderson.
    """
    history = setting.history
    history.push(point.x, point.f)
    weights = np.ones(1)
    for k in count(1):
        request = setting.trial(point.x, point.f)
        del point
        point = yield request
        if report_trial:
            yield Finished(point, weights)
        anchor = (point.x.copy(), point.norm) if setting.line_search else None
        x, f, weights = crop_update(history, point.x, point.f, "mixed", norm=point.norm, out=point.x)
        point = Iterate(x, f, history.norms[-1]) if history else point
        del x, f
        if real:
            request = Evaluate(point.x)
            del point
            point = yield from _evaluate_mixed(setting, request, anchor, k)
            _replace_newest(history, point)
        if not report_trial:
            yield Finished(point, weights, real)


def adaptive(setting: Setting, point: Iterate) -> Method:
    """CROP while its control residual agrees with the real one, rCROP while it does not.

    Three things undo CROP, and each has its recovery. A control residual that has parted from the real
    one is replaced, and a long unchecked stretch behind it is dropped. A mixed point that overshoots
    is drawn back. A trial point that gains nothing would be tried again for ever, so it is kept as it
    is and the iteration goes on from there.
    """
    history = setting.history
    history.push(point.x, point.f)
    interval, unchecked = 1, 0  # steps from check to check: doubled by each that passes
    for k in count(1):
        request, previous = setting.trial(point.x, point.f), point.norm
        del point
        point = yield request
        weights = history.weights(point.f, point.norm)
        if point.norm <= setting.tol or _stalled(weights, point.norm, previous):
            history.push(point.x, point.f)
            yield Finished(point, np.eye(len(weights))[-1])
            continue
        anchor = (point.x.copy(), point.norm) if setting.line_search else None
        bound = OVERSHOOT * max(previous, point.norm)
        point = _compress(history, weights, point)
        unchecked += 1
        collapsed = point.norm <= max(setting.tol, (1 - MIN_COSINE) * previous)
        if unchecked < interval and not collapsed:
            yield Finished(point, weights, real=False)
            continue

        request, control_norm = Evaluate(point.x), point.norm
        del point
        if anchor is None and len(history) > 1:
            point = yield from _retreat(request.x, history.x(-2), bound)
        else:
            point = yield from _evaluate_mixed(setting, request, anchor, k)
        trusted = bool(history) and control_norm > setting.tol and agree(history.f(-1), point.f, history.dot)
        yield Finished(point, weights)
        if trusted:  # a swap of residuals would break the short recurrence that makes CROP fast
            point = Iterate(point.x, history.f(-1), control_norm)
        else:
            _replace_newest(history, point)
            if unchecked == CHECK_EVERY:
                history.keep_newest(1)
        interval, unchecked = min(2 * interval, CHECK_EVERY) if trusted else 1, 0


def _stalled(weights: np.ndarray, trial_norm: float, previous_norm: float) -> bool:
    """Whether the trial residual adds next to nothing to the mixed one."""
    return bool(abs(weights[-1]) * (trial_norm + previous_norm) < STALL * previous_norm)


def _compress(history: Subspace, weights: np.ndarray, trial: Iterate) -> Iterate:
    x = history.compress(weights, trial.x, trial.f, out=trial.x)
    return Iterate(x, history.f(-1), history.norms[-1]) if history else trial


def _replace_newest(history: Subspace, point: Iterate) -> None:
    if history:
        history.drop(-1)
    history.push(point.x, point.f)


def _evaluate_mixed(
    setting: Setting, request: Evaluate, anchor: tuple[np.ndarray, float] | None, k: int
) -> Search:
    """The mixed point, or the first on the way back to the trial point `anchor` that passes Li and
    Fukushima's test, sigma |dx|^2 <= (1 + eta_k) |f(anchor)| - |f|, with the summable eta_k = 1/k^2."""
    if anchor is None:
        return (yield request)
    x, norm = anchor
    step = request.x - x
    return (
        yield from _backtrack(x, step, (1 + 1 / k**2) * norm, SUFFICIENT * setting.history.norm(step) ** 2)
    )


def _retreat(x: np.ndarray, safe: np.ndarray, bound: float) -> Search:
    """Evaluate at x, and halve its distance from `safe` until the residual's norm is within `bound`."""
    for _ in range(MAX_HALVINGS):
        point = yield Evaluate(x, tentative=True)
        if point.norm <= bound:
            return point
        del point
        x = (x + safe) / 2
    return (yield Evaluate(x))


def _backtrack(x: np.ndarray, step: np.ndarray, bound: float, penalty: float = 0) -> Search:
    """Halve `step` until the residual's norm is at most ``bound - penalty * size**2``."""
    for size in 0.5 ** np.arange(MAX_HALVINGS):
        point = yield Evaluate(x + size * step, tentative=True)
        if point.norm <= bound - penalty * size**2:
            return point
    return (yield Evaluate(x + 0.5**MAX_HALVINGS * step))


def nltgcr(setting: Setting, point: Iterate) -> Method:
    """Nonlinear truncated GCR (He et al. 2024), with the Jacobian's products by finite differences.

    It solves no least-squares problem: its directions p are kept with orthonormal images v = J p.
    """
    dot, norm, depth = setting.history.dot, setting.history.norm, setting.history.depth
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    while True:
        point = Iterate(point.x, point.f.copy(), point.norm)
        p = -setting.precondition(point.f)
        h = np.sqrt(setting.eps) * (1 + norm(point.x)) / (norm(p) or 1)
        v = ((yield Evaluate(point.x + h * p)).f - point.f) / h
        fresh = p, v
        for old_p, old_v in pairs:
            overlap = dot(old_v, v)
            p, v = p - overlap * old_p, v - overlap * old_v
        if norm(v) <= np.sqrt(setting.eps) * norm(fresh[1]):  # nothing new but the difference's error
            (p, v), pairs = fresh, []
        if length := norm(v):
            pairs.append((p / length, v / length))
            weights = np.array([-dot(old_v, point.f) for _, old_v in pairs])
            step = sum(weight * old_p for weight, (old_p, _) in zip(weights, pairs, strict=True))
            before = point.norm
            point = yield from _backtrack(point.x, np.asarray(step), before)
            if point.norm > before:
                pairs = []
            elif depth is not None and len(pairs) > depth:
                del pairs[0]
        else:  # the function is flat along p
            point, weights = (yield setting.trial(point.x, point.f)), np.ones(1)
        yield Finished(point, weights)


METHODS: dict[str, Callable[[Setting, Iterate], Method]] = {
    "adaptive": adaptive,
    "picard": picard,
    "anderson": anderson,
    "crop": partial(crop, real=False, report_trial=False),
    "crop-anderson": partial(crop, real=False, report_trial=True),
    "rcrop": partial(crop, real=True, report_trial=False),
    "rcrop-anderson": partial(crop, real=True, report_trial=True),
    "nltgcr": nltgcr,
}
WITH_LINE_SEARCH = ("adaptive", "rcrop", "rcrop-anderson")
