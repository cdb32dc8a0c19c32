"""The coupled-perturbed equations, (e_a - e_i -+ omega) U_ai + G(dD[U])_ai = -b_ai.

They are solved in the model, and one real product for each right-hand side gives the true residuals. Each
further round solves for their principal directions in the model, takes real products, and mixes by CROP.
"""

import warnings
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import lib

from ..linalg.crop import block_weights
from ..linalg.minres import minres
from ..mixing.rotations import LEAST_GAP
from .pairs import PairModel, Pairs

SHARE, STEPS = 1e-3, 60  # of a solve in the model, whose own error is some three times that share
DEPTH = 6  # earlier steps that are mixed; two would do if the model's solves were exact
USUAL = 0.02  # the contraction to plan the second round for; that round measures the true one
SAMPLES = 3  # the fewest directions on which a contraction is measured
UNDER_SCF = 0.1  # the default tolerance, as a share of the SCF's tolerance for its gradient
NOT_CONVERGED = (
    "The coupled-perturbed equations have not converged in %d rounds: the residual is %.1e, and should be "
    "under %.1e. Raise max_cycle. They are singular at an excitation energy, or if a rotation is free."
)


@dataclass
class Solution:
    """`amplitudes` and their `potential` G have the axes (right-hand side, X and perhaps Y, pair)."""

    amplitudes: np.ndarray
    potential: np.ndarray
    errors: np.ndarray


class Coupled:
    """The equations of `mf` in its `pairs`, which have all orbitals.

    With a `sign`, the perturbation is static and Y = sign X. With none, a vector has both X and Y. A residual
    is measured after dividing it by the gaps, as in PySCF. A `conv_tol` is met by a real one. By default, the
    last real one times the worst contraction of its round must be well under the SCF's own tolerance.
    """

    def __init__(
        self,
        mf: Any,
        pairs: Pairs,
        model: PairModel,
        log: Any,
        sign: int | None = 1,
        frequency: float = 0.0,
        conv_tol: float | None = None,
        max_cycle: int = 50,
    ) -> None:
        self._mf, self._pairs, self._model, self._log, self._sign = mf, pairs, model, log, sign
        self._in_full, self._max_cycle = conv_tol is not None, max_cycle
        self.tolerance = conv_tol or UNDER_SCF * (mf.conv_tol_grad or np.sqrt(mf.conv_tol))
        self._diagonal = pairs.gaps + np.array([[0.0]] if sign else [[-frequency], [frequency]])
        self._scale = np.maximum(abs(self._diagonal), LEAST_GAP)
        self.real_products = 0

    def block_size(self, max_memory: float) -> int:
        """The right-hand sides that fit at once: with their history, and PySCF's matrices for a product."""
        each = 8 * (
            self._diagonal.size * (4 * DEPTH + 20) + 8 * len(self._pairs.shapes) * self._mf.mol.nao**2
        )
        return max(int((0.9 * max_memory - lib.current_memory()[0]) * 1e6 / each), 3)

    def solve(self, right: np.ndarray, fixed: np.ndarray | None = None, warns: bool = True) -> Solution:
        """For the right-hand sides b, and amplitudes that are `fixed` among the occupied orbitals."""
        amplitudes = np.zeros_like(right) if fixed is None else fixed.copy()
        residual = self._residual(right, amplitudes, 0.0 if fixed is None else self._modelled(amplitudes))
        amplitudes += self._correction(residual)
        before, potential = self._norms(residual), self._real(amplitudes)
        residual = self._residual(right, amplitudes, potential)
        history: deque[list[np.ndarray]] = deque(maxlen=DEPTH)
        contraction = 1.0  # that of the first round is too good, since its right-hand sides are easy
        for cycle in range(1, self._max_cycle + 1):
            norms = self._norms(residual)
            errors = norms if self._in_full else norms * contraction
            rows = np.flatnonzero(errors > self.tolerance)
            self._log.info(
                "CPHF round %d  real products= %d  max|r|= %.3g  error= %.3g",
                *(cycle, self.real_products, norms.max(), errors.max()),
            )
            if not len(rows) or cycle == self._max_cycle:
                break
            expected = 1.0 if self._in_full else contraction if history else USUAL
            directions = self._principal(residual[rows], self.tolerance / expected)
            response = self._real(step := self._correction(directions))
            change = self._residual(0.0, step, response)
            contraction = min(float((self._norms(directions + change) / self._norms(directions)).max()), 1.0)
            history.append(self._mixed_step(residual[rows], [step, response, change], history))
            for whole, part in zip((amplitudes, potential, residual), history[-1], strict=True):
                whole[rows] += part
        if contraction < 1 or (not history and (norms <= before).all()):  # the model is known to help
            amplitudes += (step := self._correction(residual))
            potential += self._modelled(step)
        if len(rows) and warns:
            message = NOT_CONVERGED % (self._max_cycle, errors.max(), self.tolerance)
            self._log.info(message)
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return Solution(amplitudes, potential, errors)

    def _principal(self, residual: np.ndarray, allowed: float) -> np.ndarray:
        """The fewest sums of the residuals, but `SAMPLES` if there are so many, that leave out no more than
        is `allowed` of any. The model errs alike for many perturbations, so they are far fewer."""
        scaled = (residual / self._scale).reshape(len(residual), -1)
        squares, weights = np.linalg.eigh(scaled @ scaled.T)  # the least first
        left_out = np.cumsum(squares * weights**2, axis=1).max(axis=0)
        kept = (left_out > allowed**2) | (np.arange(len(squares)) >= len(squares) - SAMPLES)
        return np.tensordot(weights.T[kept & (squares > 1e-12 * squares[-1])], residual, 1)

    def _mixed_step(self, residual: np.ndarray, new: list[np.ndarray], history: Any) -> list[np.ndarray]:
        """CROP: the sum of the `new` steps and the earlier mixed ones that leaves the least residual."""
        steps, responses, changes = (np.concatenate(parts) for parts in zip(new, *history, strict=True))
        weights = block_weights(*((a / self._scale).reshape(len(a), -1) for a in (changes, residual)))
        return [np.tensordot(weights, parts, 1) for parts in (steps, responses, changes)]

    def _residual(self, right: Any, amplitudes: np.ndarray, potential: Any) -> np.ndarray:
        return -(right + self._diagonal * amplitudes + potential) * self._pairs.empty

    def _norms(self, residual: np.ndarray) -> np.ndarray:
        return np.linalg.norm(residual / self._scale, axis=(1, 2))

    def _correction(self, residual: np.ndarray) -> np.ndarray:
        if not self._model.works:
            return residual / np.copysign(self._scale, self._diagonal)

        def operator(rows: np.ndarray) -> np.ndarray:
            vectors = rows.reshape(-1, *self._diagonal.shape)
            return -self._residual(0.0, vectors, self._modelled(vectors)).reshape(rows.shape)

        flat = residual.reshape(len(residual), -1)
        return minres(operator, flat, self._scale.ravel(), SHARE, STEPS).reshape(residual.shape)

    def _modelled(self, vectors: np.ndarray) -> np.ndarray:
        x, y = vectors[:, 0], vectors[:, -1]
        if self._sign:
            return self._model(x, self._sign * x)[:, None]
        total, difference = self._model(x + y, x + y), self._model(x - y, y - x)
        return np.stack([total + difference, total - difference], axis=1) / 2

    def _real(self, vectors: np.ndarray) -> np.ndarray:
        pairs = self._pairs
        self.real_products += len(vectors)
        # At unit length, since PySCF screens its integrals by an absolute threshold.
        lengths = np.linalg.norm(vectors, axis=(1, 2))[:, None, None] + 1e-300
        vectors = vectors / lengths
        densities = pairs.densities(vectors[:, 0], (self._sign or 1) * vectors[:, -1])
        matrices = np.reshape(self.response(densities[0] if pairs.restricted else densities), densities.shape)
        sides = [matrices] if self._sign else [matrices, matrices.swapaxes(-1, -2)]
        return np.stack([pairs.elements(side) for side in sides], axis=1) * lengths

    @cached_property
    def response(self) -> Any:
        """From densities to their real potentials. A caller that has its own may set it."""
        pairs, hermi = self._pairs, {1: 1, -1: 2, None: 0}[self._sign]
        occupations = pairs.holes * (1.0 + pairs.restricted)
        if pairs.restricted:
            return self._mf.gen_response(pairs.orbitals[0], occupations[0], hermi=hermi)
        return self._mf.gen_response(pairs.orbitals, occupations, hermi=hermi)
