"""Keeps the mixing on course where the least squares cannot be trusted.

Far from a solution the weights come from the energy, as in ADIIS (Hu and Yang 2010,
DOI:10.1063/1.3304922), blended with the least-squares weights as Garza and Scuseria (2012) blend
EDIIS. Energy differences are taken by the trapezoid rule, E_j - E_i = tr (F_i + F_j)(D_j - D_i) / 2,
which is exact in Hartree-Fock. That needs nothing from PySCF but the matrices, and so holds for
solvents, k-points and any other term in the Fock matrix.
"""

import numpy as np

from .descent import Surface
from .history import History
from .problem import Problem
from .system import Point, System

FAR = 1e-1  # largest residual element above which the energy alone steers (Garza and Scuseria),
NEAR = 1e-3  # and below which it does not
RISE = 1e-4  # Eh; a point this far above the lowest is a step the wrong way
FALL = 1e-6  # Eh; a smaller change of the energy is neither progress nor a climb
PROGRESS = 0.7  # nor is a residual above this share of the smallest so far
PATIENCE = 8  # steps without progress, one default history's worth, before old entries go
KEPT = 3  # entries that survive stagnation
IGNORED = 0.02  # a trial point with less weight leaves the next step nearly as it was
SHIFT = 0.25  # Eh; the first level shift, about a HOMO-LUMO gap
LEAST_SHIFT = 0.05  # Eh; a smaller one is dropped
RADIUS = 0.3  # longest rotation away from a saddle; a linear mix of Fock matrices is good to its square


class Safeguard:
    """Chooses the weights, prunes the history, and shortens a step that would only repeat a failure.

    If the `problem` has no objective the energy is ignored, as it must be for a state that is not its
    minimum.

    Attributes
    ----------
    share : float
        The energy's share in the last weights.
    shift : float
        The level shift for the next step.
    reasons : list of str
        Why the last weights are not those of the plain least squares.
    """

    def __init__(self, system: System, problem: Problem) -> None:
        self._system, self._problem = system, problem
        self.share = self.shift = 0.0
        self.reasons: list[str] = []
        self._smallest = np.inf
        self._idle = 0
        self._radius = RADIUS
        self._oldest_is_lowest = False

    @property
    def _steer(self) -> bool:
        return self._problem.objective is not None

    def weights(self, history: History, trial: Point) -> np.ndarray:
        """Weights for the entries of `history`, which is not empty and may be pruned, and for `trial`."""
        energies = np.array(
            [self._system.energy_step(trial, p) if self._steer else 0 for p in [*history, trial]]
        )
        stagnant = self._stagnates(trial, energies)
        if stagnant:
            history.subspace.keep_newest(max(1, min(KEPT, len(history) // 2)))
            energies = energies[-len(history) - 1 :]
        points, best = [*history, trial], int(energies.argmin())
        error, rose = abs(trial.residual).max(), energies[best] < -RISE
        self._radius = max(self._radius / 2, RADIUS / 32) if rose else min(1.5 * self._radius, RADIUS)
        self._oldest_is_lowest = len(history) > 1 and energies[0] < energies[1:].min() - FALL

        weights = history.subspace.weights(trial.residual)
        self.share = 1.0 if rose else float(np.clip((error - NEAR) / (FAR - NEAR), 0, 1)) * self._steer
        cause = "energy rose" if rose else "far" if self.share else ""
        if (downhill := self._avoid_saddle(history, points, best, weights)) is not None:
            weights, self.share, cause = downhill, 1.0, "saddle"
        elif self.share:
            weights += self.share * (self._adiis_weights(points, best) - weights)

        if error < NEAR:  # a shift could hold the run at a state that is not filled by aufbau
            self.shift = 0.0
            if rose and weights[-1] < IGNORED:  # nor can the lower point be held: its step has led here
                history.subspace.keep_newest(0)
                weights, self.share, stagnant = np.ones(1), 0.0, True
        elif rose and weights[-1] < IGNORED:
            self.shift = max(2 * self.shift, SHIFT)
        elif not rose:
            self.shift = self.shift / 2 if self.shift > LEAST_SHIFT else 0.0
        self.reasons = [
            name for name in ("stagnation" * stagnant, cause, "level shift" * bool(self.shift)) if name
        ]
        return weights

    def make_room(self, history: History) -> None:
        """Keep a full history from losing its lowest energy."""
        if self._oldest_is_lowest and len(history) == history.subspace.depth:
            history.subspace.drop(1)

    def _avoid_saddle(
        self, history: History, points: list[Point], best: int, weights: np.ndarray
    ) -> np.ndarray | None:
        """Other weights, if these lead uphill from the `best` point while the residual falls slowly."""
        trial = points[-1]
        falling = np.linalg.norm(trial.residual) < min(history.subspace.norms) / 2
        if not self._steer or self.share == 1 or falling:
            return None
        surface = Surface(self._system, points[best])
        if surface.slope(history.mix(weights, trial)) <= FALL:
            return None
        return surface.descend(points, best, self._radius)

    def _stagnates(self, trial: Point, energies: np.ndarray) -> bool:
        norm = np.linalg.norm(trial.residual)
        self._idle = 0 if energies[:-1].min() > FALL else self._idle + 1
        stagnant = self._idle >= PATIENCE and norm >= PROGRESS * self._smallest
        if stagnant or norm < PROGRESS * self._smallest:
            self._smallest, self._idle = float(norm), 0
        return bool(stagnant)

    def _adiis_weights(self, points: list[Point], best: int) -> np.ndarray:
        """Convex weights that minimise the energy's second-order model about the `best` point."""
        centre, trace = points[best], self._system.trace
        steps = [p.dm - centre.dm for p in points]
        slope = np.array([trace(centre.fock, step) for step in steps]) - [
            p.energy_offset - centre.energy_offset for p in points
        ]
        curvature = np.array(
            [[trace(f, step) for step in steps] for f in (p.fock - centre.fock for p in points)]
        )
        return minimise_on_simplex(slope, (curvature + curvature.T) / 2, best)


def minimise_on_simplex(slope: np.ndarray, curvature: np.ndarray, start: int) -> np.ndarray:
    """A local minimum of ``slope @ w + w @ curvature @ w / 2`` for w >= 0 with sum 1.

    From the vertex `start`, each move shifts weight between the two entries that gain most. Unlike a
    general solver this never goes uphill, whatever the scale and although the model need not be convex.
    """
    weights = np.eye(len(slope))[start]
    diagonal = curvature.diagonal()
    curve = np.maximum(diagonal[:, None] + diagonal - 2 * curvature, 1e-100)
    gained = 0.0
    for _ in range(25 * len(slope)):
        gradient = slope + curvature @ weights
        fall = np.maximum(gradient[:, None] - gradient, 0)
        move = np.minimum(fall / curve, weights[:, None])
        gain = move * (fall - move * curve / 2)
        source, target = np.unravel_index(gain.argmax(), gain.shape)
        if gain[source, target] <= 1e-6 * gained:
            break
        gained += gain[source, target]
        weights[source] -= move[source, target]
        weights[target] += move[source, target]
    return weights
