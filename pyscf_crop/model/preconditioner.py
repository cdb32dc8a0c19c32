"""A preconditioner for orbital rotations that has the Coulomb response as well as the orbital energy gaps.

The Coulomb term makes the orbital Hessian's largest eigenvalues, and it costs a small part of a whole model
step. So the angles A of a `Determinant` are found from the gradient g by conjugate gradients, in

    gap[p, i] A[p, i] + 2 w[p, i] sum_qj (pi|qj) w[q, j] A[q, j] = g[p, i],    with w[p, i] = n_i - n_p.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..mixing.rotations import LEAST_GAP, Orbitals
from ..mixing.system import System
from ..support.threads import product
from .precision import single

Preconditioner = Callable[[np.ndarray], np.ndarray]  # on the angles of a canonical `Determinant`
Pairs = Callable[[np.ndarray], Any]  # the Coulomb integrals of `pair_products`, for some occupied orbitals
ACCURACY, STEPS = 0.05, 10  # exchange and correlation, which are left out, matter more than that


def by_gaps(orbitals: Orbitals) -> Preconditioner:
    """Divides angles by the gaps of these `orbitals`, of which none counts as less than `LEAST_GAP`."""
    factors = (orbitals.steps > 0) / np.maximum(orbitals.gaps, LEAST_GAP)
    return lambda angles: angles * factors[..., : angles.shape[-1]]


def by_gaps_and_coulomb(system: System, orbitals: Orbitals, pairs: Pairs) -> Preconditioner:
    """For the real orbitals of a molecule. Spinors have not been found to gain by it."""
    count = orbitals.filled_count
    weights = single(orbitals.steps[:, 0, :, :count].clip(0))
    gaps = np.maximum(orbitals.gaps[:, 0, :, :count], LEAST_GAP).astype(np.float32)
    coefficients = single(product(system.x[0], orbitals.vectors[:, 0]))
    spins = [(c, pairs(np.ascontiguousarray(c[:, :count]))) for c in coefficients]

    def hessian(angles: np.ndarray) -> np.ndarray:
        fit = sum(own.fit((x.T @ c.T)[None]) for (c, own), x in zip(spins, weights * angles, strict=True))
        return gaps * angles + 2 * weights * np.array([(own.coulomb(fit)[0] @ c).T for c, own in spins])

    def precondition(gradient: np.ndarray) -> np.ndarray:
        scale = np.linalg.norm(gradient) or 1.0
        rest = single(gradient[:, 0] / scale) * (weights > 0)
        return scale * _conjugate_gradients(hessian, gaps, rest).astype(float)[:, None]

    return precondition


def _conjugate_gradients(
    matrix: Callable[[np.ndarray], np.ndarray], diagonal: np.ndarray, rest: np.ndarray
) -> np.ndarray:
    """SciPy's stop by the plain norm of the residual, which the core orbitals would dominate."""
    solution, step = np.zeros_like(rest), rest / diagonal
    size = first = np.vdot(rest, step)
    for _ in range(STEPS):
        if size <= ACCURACY**2 * first:
            break
        image = matrix(step)
        length = size / np.vdot(step, image)
        solution, rest = solution + length * step, rest - length * image
        before, size = size, np.vdot(rest, scaled := rest / diagonal)
        step = scaled + size / before * step
    return solution
