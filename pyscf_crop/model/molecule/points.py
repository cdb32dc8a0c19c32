"""Interpolation points, whose values fix every product of two orbitals that matters."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import spstrf
from scipy.spatial import KDTree

from ...support.threads import parallel_map
from ..precision import single
from .grid import periods

NEGLIGIBLE = 1e-6  # of an atom's first pivot: the rounding of single precision


def interpolation_points(mol: Any, orbitals: np.ndarray, count: int) -> np.ndarray:
    """At most `count` points, for products of the (weighted) `orbitals`.

    Each atom offers the points of its coarse grid that are nearer to it than to any other. A pivoted
    Cholesky decomposition of the products' Gram matrix ranks them, as Matthews (2020) prunes grids.
    """
    from pyscf import dft

    centres, grids = mol.atom_coords(), dft.gen_grid.Grids(mol)
    grids.verbose = 0
    sizes = {label: (15 + 5 * period, 50 if period < 5 else 110) for label, period in periods(mol).items()}
    shells = grids.gen_atomic_grids(mol, sizes, prune=None)  # a few times the points that are kept
    tree, orbitals = KDTree(centres), single(orbitals)

    def ranked(atom: int) -> tuple[np.ndarray, np.ndarray]:
        offsets, volumes = shells[mol.atom_symbol(atom)]
        own = tree.query(centres[atom] + offsets)[0] > np.linalg.norm(offsets, axis=1) - 1e-6
        points = centres[atom] + offsets[own]
        values = single(single(mol.eval_gto("GTOval", points) * abs(volumes[own, None]) ** 0.25) @ orbitals)
        gram = values @ values.T
        gram *= gram
        factor, order, rank, _ = spstrf(gram.T, NEGLIGIBLE * gram.diagonal().max(), overwrite_a=True)
        return points[order[:rank] - 1], factor.diagonal()[:rank].copy()

    points, pivots = map(np.concatenate, zip(*parallel_map(ranked, range(mol.natm), mol.nao), strict=True))
    return points[np.sort(np.argsort(-pivots)[:count])]
