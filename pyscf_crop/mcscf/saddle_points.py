"""Whether a solution of the model is a saddle point, and the way down from it.

With the super-CI Hessian M, the matrix M^(-1/2) H M^(-1/2) has as many negative eigenvalues as the orbital
Hessian H. Its other eigenvalues lie near 1, so a few products find a negative one.
"""

from typing import Any
from zlib import crc32

import numpy as np

from ..linalg.davidson import Davidson
from ..linalg.powers import power
from .super_ci import SuperCI
from .surface import CASSurface, Wavefunction

STEP = 0.01  # of a finite difference, in the metric M. It changes the energy by about 0.05 mEh.
CI_TOLERANCE = (0.002 * STEP) ** 2
NEGATIVE = -0.01  # the error of such a difference is smaller than this eigenvalue
FEWEST, MOST = 6, 24  # products
SETTLED = 0.5  # a residual of this share of the lowest eigenvalue leaves no doubt of its sign


def random_rotation(mol: Any, surface: CASSurface, mo: np.ndarray) -> np.ndarray:
    """It keeps the point group, and turns the partners of a degenerate irrep alike.

    The random numbers belong to the atomic orbitals, so the result does not depend on the orbitals' signs.
    """
    blocks = zip(mol.irrep_name, mol.symm_orb, strict=True) if mol.symmetry else [("A", np.eye(len(mo)))]
    rotation = np.zeros(surface.allowed.shape)
    lowdin = power(surface.overlap, 0.5) @ mo
    for name, functions in blocks:
        family = name[0] if mol.groupname == "SO3" else name.rstrip("xy")
        numbers = np.random.default_rng([0, crc32(family.encode())]).normal(size=(functions.shape[1],) * 2)
        own = functions.T @ lowdin
        rotation += own.T @ numbers @ own[:, : surface.nocc]
    return rotation * surface.allowed


def way_down(mol: Any, surface: CASSurface, point: Wavefunction, relaxes_ci: bool) -> np.ndarray | None:
    """A rotation of norm 1 along which the curvature is negative, or None if none is found."""
    tolerance = CI_TOLERANCE if relaxes_ci else None
    if relaxes_ci and point.ci.tolerance > CI_TOLERANCE:
        point = surface.at(point.mo, point, tolerance)
    metric = SuperCI(surface, point)

    def rotation_of(vector: np.ndarray) -> np.ndarray:
        return metric(vector.reshape(point.residual.shape), -0.5)

    def product(vectors: np.ndarray) -> np.ndarray:
        moved = surface.at(surface.rotated(point.mo, STEP * rotation_of(vectors[0])), point, tolerance)
        return metric(moved.residual - point.residual, -0.5).reshape(1, -1) / STEP

    search = Davidson(product, point.residual.size)
    new = metric(random_rotation(mol, surface, point.mo)).reshape(1, -1)  # mostly the soft rotations
    while len(search.basis) < MOST and search.extend(new):
        roots = search.roots(1)
        if roots.values[0] < NEGATIVE:
            rotation = rotation_of(roots.vectors[0])
            return rotation / np.linalg.norm(rotation)
        if len(search.basis) >= FEWEST and roots.norms[0] < SETTLED * roots.values[0]:
            break
        new = roots.residuals
    return None
