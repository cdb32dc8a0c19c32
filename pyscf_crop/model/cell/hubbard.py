"""The response of the Hubbard term of DFT+U, which is linear in the density."""

from typing import Any

import numpy as np

from ...compat import private


class Hubbard:
    """V = -U/2 * sum over shells of Q Q^H D Q Q^H, with Q = S C for the shell's local orbitals C."""

    def __init__(self, mf: Any, kpts: np.ndarray, overlap: np.ndarray) -> None:
        self._shells = [(u, overlap @ local) for u, local in private.hubbard_shells(mf, kpts)]

    def __call__(self, change: np.ndarray) -> np.ndarray:
        result = np.zeros(change.shape, complex)
        for u, q in self._shells:
            adjoint = q.conj().swapaxes(-1, -2)
            result -= u / 2 * q @ (adjoint @ change @ q) @ adjoint
        return result
