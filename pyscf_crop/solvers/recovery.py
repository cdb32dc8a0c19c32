"""Newton-like steps, for a problem on which mixing has stalled."""

from collections.abc import Generator
from typing import Any

import numpy as np

from .events import Evaluate, Finished, Iterate, Setting
from .methods import nltgcr

DENSE = 200  # unknowns up to which a Jacobian by differences is cheaper than the stall
GAIN = 1e-3  # a large problem goes back to mixing when its residual has fallen to this share
PATIENCE = 30  # steps in which the residual has to fall by a tenth

Stage = Generator[Evaluate | Finished, Any, Iterate]


def newton_like(setting: Setting, point: Iterate) -> Stage:
    """The best point reached from `point`."""
    dense = point.x.size <= DENSE and not setting.history.has_own_inner and np.isrealobj(point.f)
    method = _trust_region(setting, point) if dense else nltgcr(setting, point)
    best = Iterate(point.x.copy(), point.f.copy(), point.norm)
    target, mark, idle, reply = 0.0 if dense else GAIN * point.norm, point.norm, 0, None
    while idle < PATIENCE and best.norm > target:
        event, reply = next(method, None) if reply is None else method.send(reply), None
        if isinstance(event, Evaluate):
            reply = yield Evaluate(event.x, tentative=True)
            if not (event.tentative or np.isfinite(reply.norm)):
                break
        elif isinstance(event, Finished):
            yield event
            if event.point.norm < best.norm:
                best = Iterate(event.point.x.copy(), event.point.f.copy(), event.point.norm)
            mark, idle = (best.norm, 0) if best.norm < 0.9 * mark else (mark, idle + 1)
        else:
            break
    return best


def _trust_region(setting: Setting, point: Iterate) -> Generator[Evaluate | Finished, Any, None]:
    """Levenberg-Marquardt steps within a radius, with Broyden's updates between Jacobians, in the manner
    of Powell's hybrid method."""
    x, f, norm = point.x.copy(), point.f.copy(), point.norm
    radius, failures, jacobian = 100 * (np.linalg.norm(x) or 1), 2, np.empty((x.size, x.size))
    while True:
        if failures == 2:
            for i in range(x.size):
                for sign in (1, -1):  # one side may be out of bounds
                    step = sign * np.sqrt(setting.eps) * (abs(x[i]) or 1)
                    probe = yield Evaluate(x + step * np.eye(1, x.size, i)[0], tentative=sign > 0)
                    if probe.x[i] != x[i] and np.isfinite(probe.norm):
                        break
                jacobian[:, i] = (probe.f - f) / (probe.x[i] - x[i] or np.inf)
        trial = yield Evaluate(x + _bounded_step(jacobian, f, radius), tentative=True)
        step = trial.x - x
        length, predicted = float(np.linalg.norm(step)), f + jacobian @ step
        gain = (norm - trial.norm) / (norm - np.linalg.norm(predicted) or np.inf)
        failures = 0 if gain > 0.1 else failures + 1
        radius = max(radius, 2 * length) if gain > 0.5 else radius if gain > 0.1 else min(radius, length) / 2
        if trial.norm <= 100 * norm and length:
            jacobian += np.outer(trial.f - predicted, step / length**2)
        if trial.norm < norm:
            x, f, norm = trial.x.copy(), trial.f.copy(), trial.norm
        yield Finished(Iterate(x, f, norm), np.ones(1))
        if radius <= setting.eps * np.linalg.norm(x):
            return


def _bounded_step(jacobian: np.ndarray, f: np.ndarray, radius: float) -> np.ndarray:
    """The step that minimises |f + J step|, damped until it lies within `radius`."""
    left, values, right = np.linalg.svd(jacobian)
    slopes, damping = -values * (left.T @ f), (1e-14 * values[0]) ** 2 + 1e-300
    while np.linalg.norm(step := slopes / (values**2 + damping)) > radius:
        damping *= 2
    return step @ right
