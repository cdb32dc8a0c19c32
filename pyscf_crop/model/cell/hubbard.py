"""The response of the Hubbard term of DFT+U, which is linear in the density."""

from typing import Any

import numpy as np
from pyscf.pbc.dft import krkspu


class Hubbard:
    """V = -U/2 * sum over shells of Q Q^H D Q Q^H, with Q = S C for the shell's local orbitals C."""

    def __init__(self, mf: Any, kpts: np.ndarray, overlap: np.ndarray) -> None:
        minimal = krkspu.reference_mol(mf.cell, mf.minao_ref)
        shells, strengths, _ = krkspu._set_U(mf.cell, minimal, mf.U_idx, mf.U_val)
        local = krkspu._make_minao_lo(mf.cell, minimal, kpts) if mf.C_ao_lo is None else mf.C_ao_lo
        self._shells = [
            (u, overlap @ np.asarray(local)[..., shell]) for u, shell in zip(strengths, shells, strict=True)
        ]

    @classmethod
    def of(cls, mf: Any, kpts: np.ndarray, overlap: np.ndarray) -> "Hubbard | None":
        """None without U, and for older PySCF, which keeps its shells in another form."""
        return cls(mf, kpts, overlap) if hasattr(mf, "U_val") and hasattr(krkspu, "_set_U") else None

    def __call__(self, change: np.ndarray) -> np.ndarray:
        result = np.zeros(change.shape, complex)
        for u, q in self._shells:
            adjoint = q.conj().swapaxes(-1, -2)
            result -= u / 2 * q @ (adjoint @ change @ q) @ adjoint
        return result
