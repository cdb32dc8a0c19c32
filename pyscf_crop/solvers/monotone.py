"""Anderson mixing of a descent map, such as EM, that never lets its objective rise."""

import numpy as np

from .events import Evaluate, Finished, Iterate, Method, Setting

SHARES = (1.0, 0.3, 0.1)  # of the extrapolation beyond the plain step, tried in turn
SLACK = 10  # times epsilon: a smaller relative change of the objective is rounding


def monotone(setting: Setting, point: Iterate) -> Method:
    """A mixed point is taken if its objective is no higher than the plain step's.

    Mixing is drawn to saddle points of the objective too, where the plain step leads away. So where the
    last steps show a direction in which the map expands, the mixed point goes the other way along it.
    """
    history, objective = setting.history, setting.objective
    assert objective is not None
    while True:
        plain = setting.clip(point.x + setting.beta * setting.precondition(point.f))
        weights = _away_from_saddles(setting, point, history.weights(point.f, point.norm, precise=True))
        jump = setting.trial(*history.mix(weights, point.x, point.f, keep_trial=True)).x - plain
        x, bound = plain, objective(plain)
        for share in SHARES if len(weights) > 1 else ():
            candidate = plain + share * jump
            # A point on a bound is often a false fixed point, as a component of weight 0 is in EM.
            inside = np.array_equal(setting.clip(candidate), candidate) or setting.history.has_own_inner
            if inside and objective(setting.clip(candidate)) <= bound + SLACK * setting.eps * abs(bound):
                x = candidate
                break
        else:
            history.keep_newest(1)
        point = yield Evaluate(x)
        yield Finished(point, weights)


def _away_from_saddles(setting: Setting, point: Iterate, weights: np.ndarray) -> np.ndarray:
    """In the span of the steps dX, the Jacobian is the M with dF = dX M. Reverse its modes that expand."""
    history = setting.history
    if not history:
        return weights
    steps = [history.x(i) - point.x for i in range(len(history))]
    changes = [setting.beta * setting.precondition(history.f(i) - point.f) for i in range(len(history))]
    scale = np.array([1 / (history.norm(step) or np.inf) for step in steps])
    metric, overlaps = (
        np.array([[history.dot(a, b) for b in vectors] for a in steps]) * scale * scale[:, None]
        for vectors in (steps, changes)
    )
    rates, modes = np.linalg.eig(np.linalg.pinv(metric, 1e-10) @ overlaps)
    signs = np.where(rates.real > 1e-8, -1, 1)
    if signs.min() > 0 or not scale.all():
        return weights
    old = scale * (modes @ (signs * np.linalg.lstsq(modes, weights[:-1] / scale, rcond=None)[0]))
    old = old if np.iscomplexobj(weights) else old.real
    return np.append(old, 1 - old.sum())
