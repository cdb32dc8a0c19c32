"""Between the matrices of each method and the spatial channels of an `Interaction`.

A density is D = sum_c sigma_c D_c / 2 and a potential V = sum_c sigma_c V_c, with the unit matrix and
Pauli's for sigma_c. Restricted methods have c = 0 alone, unrestricted ones 0 and z, and spinors all four.
"""

from typing import Any

import numpy as np
import scipy.linalg

from ..mixing.system import adjoint

PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


class Collinear:
    """Restricted and unrestricted matrices."""

    def channels(self, dm: np.ndarray) -> np.ndarray:
        return dm if len(dm) == 1 else np.array([dm[0] + dm[1], dm[0] - dm[1]])

    def matrices(self, potential: np.ndarray) -> np.ndarray:
        return self.channels(potential)


class Spinors(Collinear):
    """Two-component matrices. `coefficients` has their basis in spin orbitals, if it is another."""

    def __init__(self, coefficients: np.ndarray | None = None) -> None:
        self._coefficients = coefficients

    @classmethod
    def j_adapted(cls, mol: Any, size: int) -> "Spinors":
        """For PySCF's spinor basis. Of a four-component matrix, that takes the large component."""
        large = np.vstack(mol.sph2spinor_coeff())
        return cls(scipy.linalg.block_diag(large, np.zeros((0, size - large.shape[1]))))

    def channels(self, dm: np.ndarray) -> np.ndarray:
        if (c := self._coefficients) is not None:
            dm = c @ dm @ adjoint(c)
        n = dm.shape[-1] // 2
        return np.einsum("cts,ksitj->ckij", PAULI, dm[0].reshape(-1, 2, n, 2, n))

    def matrices(self, potential: np.ndarray) -> np.ndarray:
        size = 2 * potential.shape[-1]
        fock = np.einsum("cst,ckij->ksitj", PAULI, potential).reshape(1, -1, size, size)
        return fock if (c := self._coefficients) is None else adjoint(c) @ fock @ c
