"""The rotations of an atom's or a linear molecule's partly filled shell, which cost no energy.

Each is a root of TDHF or TDDFT at zero, but for the grid and the SCF's tolerance. It is no excited state.
"""

from typing import Any

import numpy as np

from .pairs import Pairs

OFF_AXIS = 1e-4  # bohr; an atom that is further from the line makes the molecule bent
UNSYMMETRIC = 0.01  # norm of a rotation that does change the orbitals


def free_rotations(mol: Any, pairs: Pairs) -> np.ndarray:
    """Orthonormal rows, which span what turning the electrons alone does to the orbitals."""
    coords = mol.atom_coords()
    _, extents, axes = np.linalg.svd(coords - coords[0])
    if np.sum(extents > OFF_AXIS) > 1:
        return np.zeros((0, len(pairs.gaps)))
    if extents[0] > OFF_AXIS:
        axes = axes[:1]
    with mol.with_common_orig(coords[0]):
        generators = np.tensordot(axes, mol.intor("int1e_cg_irxp"), 1)
    _, norms, rotations = np.linalg.svd(pairs.elements([generators] * len(pairs.shapes)), full_matrices=False)
    return rotations[norms > UNSYMMETRIC]
