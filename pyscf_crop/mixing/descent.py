"""Downhill weights for when the least squares heads for a saddle point.

A small residual marks any stationary point, and convex energy weights cannot extrapolate, so between
them a run can crawl away from a saddle for dozens of cycles. Here the history is read as orbital
rotations from its lowest point, with the residuals as gradients. That gives the energy's slope and
curvature in their span, and a Newton step that goes downhill whatever the curvature's sign.
"""

import numpy as np

from .system import Point, System

NEARBY = 1.0  # norm of a rotation (30 degrees for one orbital pair is 0.7) up to which a parabola holds
INDEPENDENT = 1e-3  # squared share of a rotation that must be new for its curvature to mean anything
GROWTH = 5.0  # a step may raise the residual this many times; a longer one rests on noise


class Surface:
    """The energy near the point `centre`, as a function of orbital rotations."""

    def __init__(self, system: System, centre: Point) -> None:
        self._system, self._centre = system, centre
        occupations, self._orbitals = np.linalg.eigh(self._density(centre.dm))
        steps = occupations[..., None, :] - occupations[..., :, None]
        self._inverse = np.where(abs(steps) > 0.5, steps, np.inf) ** -1.0
        self._capacity = system.capacity(centre.dm)

    def slope(self, point: Point) -> float:
        """The first-order energy change from the centre to `point`."""
        return self._system.overlap_of(self._rotation(point), self._centre.residual)

    def descend(self, points: list[Point], best: int, radius: float) -> np.ndarray | None:
        """Weights of the step from ``points[best]``, the centre; None if no other point is nearby."""
        system, centre = self._system, self._centre
        distance = [np.linalg.norm(self._density(p.dm - centre.dm)) / self._capacity for p in points]
        near = [i for i in range(len(points)) if i != best and 1e-10 < distance[i] < NEARBY]
        if not near:
            return None
        rotations = [self._rotation(points[i]) / distance[i] for i in near]
        changes = [(points[i].residual - centre.residual) / distance[i] for i in near]
        metric = np.array([[np.vdot(a, b).real for a in rotations] for b in rotations])
        curvature = np.array([[system.overlap_of(a, b) for a in rotations] for b in changes])
        slope = np.array([system.overlap_of(a, centre.residual) for a in rotations])

        sizes, directions = np.linalg.eigh(metric)
        basis = directions[:, sizes > INDEPENDENT] / np.sqrt(sizes[sizes > INDEPENDENT])
        curvatures, modes = np.linalg.eigh(basis.T @ (curvature + curvature.T) / 2 @ basis)
        force = -slope @ basis @ modes
        step = force / np.maximum(curvatures, abs(force) / radius + 1e-300)
        step = basis @ modes @ step
        growth = np.linalg.norm(step @ np.array(changes)) / (
            GROWTH * np.linalg.norm(centre.residual) + 1e-300
        )
        weights = np.zeros(len(points))
        weights[near] = step / max(1.0, float(growth)) / np.take(distance, near)
        weights[best] = 1 - weights.sum()
        return weights

    def _density(self, dm: np.ndarray) -> np.ndarray:
        return self._system.orthonormal(dm.sum(axis=0, keepdims=True) if self._system.open_shell else dm)

    def _rotation(self, point: Point) -> np.ndarray:
        """The anti-Hermitian K, flat like a residual, for which [K, D] leads from the centre to `point`."""
        orbitals, back = self._orbitals, self._orbitals.conj().swapaxes(-1, -2)
        change = back @ self._density(point.dm - self._centre.dm) @ orbitals
        return (orbitals @ (change * self._inverse) @ back).ravel()
