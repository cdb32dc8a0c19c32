"""The default method: one evaluation a step, and recoveries for when mixing fails.

The history keeps the evaluated points, as Anderson's method does. Where the residual falls slowly and the
Jacobian proves symmetric, it keeps the mixed points, as CROP does, which then stand for all earlier ones.
For any other Jacobian they do not, and lose to Anderson's. Each new residual shows for free whether the mixed
one that it came from was true.
"""

from collections.abc import Generator
from itertools import pairwise
from typing import Any

import numpy as np

from ..linalg.crop import Keep, crop_update
from ..linalg.subspace import Subspace, parts
from .events import Evaluate, Finished, Iterate, Method, Setting, Status
from .recovery import DENSE, Stage, newton_like

SLOW = 0.5  # a step that leaves more of the control residual than this needs a long memory
ASYMMETRY = 0.01  # of the Jacobian, up to which a short history of mixed points forgets next to nothing
PROBE = 1e-4  # relative step that shows the slope: far above single precision, and far below any curvature
DRIFT = 2.0  # a trial residual this many times its usual multiple of the control one shows that to be false
STUCK = 0.9999  # a control residual that falls by less will be returned again and again
GROWTH = 100.0  # a residual this many times the best is outside the range where mixing means anything
OVERSHOOT = 10.0  # a plain step that multiplies the residual by more is too long
PATIENCE = 15  # the fewest steps without progress after which mixing is left: three default histories' worth
NOTICED = 1e-3  # a plain step that changes the residual by a smaller share is too short
DRIFTS = 3  # nor may more control residuals than this prove false meanwhile
PROGRESS = 0.9  # share of the smallest residual so far that counts as progress
RETREATS = 30  # of a first step, each to a tenth
ROUNDS = 6  # of all recoveries in a row without progress, before giving up
BLUR = 4  # times epsilon: a relative change of x that is only rounding


def auto(setting: Setting, point: Iterate) -> Method:
    if setting.finds_scale and point.norm:
        point = Iterate(_kept(point.x), point.f.copy(), point.norm)
        if not (yield from _plain_step_suits(setting, point)):
            point = yield from _measure_beta(setting, point)
    natural, lowest, failures = setting.beta, point.norm, 0
    while True:
        before, stage = point.norm, _mix(setting, point)
        del point
        point = yield from stage
        if point.norm <= before / 2:
            continue
        point = Iterate(_kept(point.x), point.f.copy(), point.norm)
        if (yield from _is_rounding(setting, point)):
            yield Status.ROUNDING
        setting.beta = natural
        point = yield from newton_like(setting, point)
        failures = 0 if point.norm < PROGRESS * lowest else failures + 1
        lowest = min(lowest, point.norm)
        if failures >= ROUNDS:
            yield Status.STALLED
        if failures:  # a local minimum of the residual: plain steps may climb out of it
            point = yield from _wander(setting, point, PATIENCE * 2 ** min(failures, ROUNDS))
            setting.beta = natural


def _mix(setting: Setting, point: Iterate) -> Stage:
    """Mix from `point` until that stops working, and return the best point."""
    history = setting.history
    history.keep_newest(0)
    history.push(point.x, point.f)
    best, smallest = _kept(point.x), point.norm
    control = mark = point.norm
    stage = _first_step(setting, point)
    del point
    point = yield from stage
    weights, patience = np.ones(1), _patience(setting, point)
    slow, compressed, usual, idle, drifts = False, 0, 1.0, 0, 0
    while True:
        yield Finished(point, weights)
        if point.norm < smallest:
            best, smallest = _kept(point.x), point.norm
        if compressed and point.norm > DRIFT * usual * control:
            history.keep_newest(0)
            slow, compressed, usual, drifts = False, 0, 1.0, drifts + 1
        elif compressed < 3 and point.norm < OVERSHOOT * control:  # before the control residual can drift
            usual = max(usual, point.norm / control)

        keep: Keep = (
            "mixed" if slow and history and (compressed or _is_symmetric(history, point)) else "trial"
        )
        x, f, weights = crop_update(
            history, point.x, point.f, keep, norm=point.norm, precise=not compressed, out=point.x
        )
        if keep == "mixed":
            norm, compressed = history.norms[-1], compressed + 1
        else:
            norm = history.norm(f)
        slow, stuck, control = len(weights) > 1 and norm > SLOW * control, norm > STUCK * control, norm
        # A true control residual falls at every step, so it is a measure of progress too.
        idle = 0 if compressed > 3 and not stuck else idle + 1
        if smallest < PROGRESS * mark:
            mark, idle, drifts = smallest, 0, 0
        request = x if compressed and control <= setting.tol else setting.trial(x, f).x
        del point, x, f
        point = yield Evaluate(request, tentative=True)
        del request
        if idle > PATIENCE and smallest < GROWTH * BLUR * setting.eps * history.norm(best):
            patience = PATIENCE  # waiting cannot mend rounding
        if idle > patience or drifts > DRIFTS or not point.norm <= GROWTH * smallest:
            return point if point.norm < smallest else (yield from _again(best))
        if stuck and compressed:
            control = 0.0  # which the next step takes for drift


def _patience(setting: Setting, point: Iterate) -> int:
    """The steps that mixing may go without progress: the evaluations of two Jacobians, the least
    that a recovery takes.

    The residual of a contraction need not fall in the 2-norm for a long time, as in value iteration.
    """
    if setting.history.has_own_inner:  # every rank must come to the same number
        return 2 * DENSE
    return int(np.clip(2 * point.x.size, PATIENCE, 2 * DENSE))


def _plain_step_suits(setting: Setting, point: Iterate) -> Generator[Evaluate, Iterate, bool]:
    """Whether f may be g(x) - x, for an iteration g. Then 1 is a better beta than the slope at one point.

    That slope serves if the history can span all the unknowns, or if the step would leave the start behind.
    """
    history = setting.history
    few_unknowns = history.depth is None or (point.x.size <= history.depth and not history.has_own_inner)
    if few_unknowns or 0 < history.norm(point.x) < point.norm:
        return False
    probe = yield Evaluate(point.x + point.f, tentative=True)
    change = history.norm(probe.f - point.f)
    return bool(probe.norm <= OVERSHOOT * point.norm and change >= NOTICED * point.norm)


def _first_step(setting: Setting, point: Iterate) -> Stage:
    """The plain step, shortened until the residual stays in bounds. If it was too long, beta is rescaled
    to the secant's -<dx, df> / <df, df>, which may change its sign."""
    dot, x, norm = setting.history.dot, point.x, point.norm
    old = setting.history.f(-1) if setting.history else point.f.copy()
    for retreat in range(RETREATS + 1):
        del point
        point = yield setting.trial(x, old)._replace(tentative=retreat < RETREATS)
        if point.norm <= OVERSHOOT * norm:
            break
        setting.beta /= 10
    if retreat or point.norm > 2 * norm:
        change = setting.precondition(point.f - old)
        slope, size, longest = -dot(point.x - x, change).real, abs(dot(change, change)), abs(setting.beta)
        setting.beta = float(np.copysign(np.clip(abs(slope) / (size or 1), longest / 10, longest), slope))
    return point


def _is_symmetric(history: Subspace, point: Iterate) -> bool:
    """Whether <dx_i, df_j> = <df_i, dx_j> for the last three steps, as for one symmetric Jacobian."""
    count = min(len(history), 3)
    if count < (2 if history.depth == 2 else 3):
        return False
    xs, fs = [*map(history.x, range(-count, 0)), point.x], [*map(history.f, range(-count, 0)), point.f]
    products: Any = 0.0
    for part in [slice(None)] if history.has_own_inner else parts(point.x.size):  # to hold no further vector
        steps = (later[part] - earlier[part] for earlier, later in pairwise(xs))
        products = products + np.array([[history.dot(step, f[part]) for f in fs] for step in steps])
    overlaps = np.diff(products, axis=1)
    sizes = np.sqrt(abs(overlaps.diagonal()))
    return bool((abs(overlaps - overlaps.conj().T) <= ASYMMETRY * np.outer(sizes, sizes)).all())


def _measure_beta(setting: Setting, point: Iterate) -> Stage:
    """Set beta to the multiple of f that would lower the residual most, from a step too short to leave the
    start. Return the better end of that step."""
    history, x, f = setting.history, point.x, point.f
    length = PROBE * (history.norm(x) or 1) / point.norm
    for attempt in range(RETREATS):  # the other way at a bound, and further where f does not notice
        probe = yield Evaluate(x + (-1) ** attempt * length * f, tentative=attempt < RETREATS - 1)
        step, change = probe.x - x, probe.f - f
        if point.norm * np.sqrt(setting.eps) < (size := history.norm(change)) < np.inf:
            # However little it lowers the residual, the step must be long enough to show a new direction.
            cosine = -history.dot(step, change).real / (size * history.norm(step) or np.inf)
            setting.beta = float(
                np.copysign(max(abs(cosine), 1 / OVERSHOOT), cosine) * history.norm(step) / size
            )
            return probe if probe.norm < point.norm else point
        length *= 1 if attempt % 2 == 0 else OVERSHOOT if np.isfinite(size) else 1 / OVERSHOOT
    return point


def _is_rounding(setting: Setting, point: Iterate) -> Generator[Evaluate, Iterate, bool]:
    """Whether changing the last bits of x changes the residual by as much as is left of it."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], point.x.size)
    probe = yield Evaluate(point.x * (1 + BLUR * setting.eps * signs), tentative=True)
    return setting.history.norm(probe.f - point.f) >= point.norm


def _again(x: np.ndarray) -> Stage:
    """The residual at `x` is evaluated again, which spares holding it at every step."""
    point = yield Evaluate(x)
    yield Finished(point, np.ones(1))
    return point


def _wander(setting: Setting, point: Iterate, steps: int) -> Stage:
    bound = GROWTH**2 * point.norm
    for _ in range(steps):
        point = Iterate(_kept(point.x), point.f.copy(), point.norm)
        trial = yield Evaluate(setting.trial(point.x, point.f).x, tentative=True)
        if trial.norm <= bound:
            point = trial
        else:
            setting.beta /= 4
        yield Finished(point, np.ones(1))
    return point


def _kept(x: np.ndarray) -> np.ndarray:
    x.flags.writeable = False
    return x
