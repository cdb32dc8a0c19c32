"""Coulomb and exchange of a small molecule, density-fitted in a small basis and in single precision."""

from typing import Any

import numpy as np
from pyscf import df

from ..interface import Method
from ..precision import single

RANK_CUT = 2e-4  # of the largest eigenvalue of a density change; well below the fitting error
METRIC_CUT = 1e-6  # fitting functions more dependent than this would only amplify rounding


def fitting_functions(aux: Any, method: Method) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of the fitting basis that are orthonormal under 1/r, and the share of exchange in each.

    They are eigenvectors of the attenuated two-centre integrals, so range separation is only a weight.
    """
    metric = aux.intor("int2c2e", hermi=1)
    scale = metric.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(metric * scale * scale[:, None])
    kept = values > METRIC_CUT
    fit = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    if not method.omega:
        return fit, np.full(fit.shape[1], method.short, np.float32)
    with aux.with_range_coulomb(method.omega):
        reach, rotation = np.linalg.eigh(fit.T @ aux.intor("int2c2e") @ fit)
    return fit @ rotation, (method.short + (method.long - method.short) * reach).clip(0).astype(np.float32)


class FittedIntegrals:
    """(ij|kl) = sum_P B[P, i, j] B[P, k, l]. Memory goes as n^3 and exchange as n^4, but the set-up is
    quick and every symmetry of the molecule is kept."""

    def __init__(self, mol: Any, aux: Any, method: Method) -> None:
        fit, self.shares = fitting_functions(aux, method)
        rows, columns = np.tril_indices(mol.nao)
        pair = np.empty((mol.nao, mol.nao), np.intp)
        pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
        packed = single(fit.T) @ single(df.incore.aux_e2(mol, aux, aosym="s2ij").T)
        self.tensor = packed.take(pair, axis=1)
        self.nbytes = self.tensor.nbytes

    @staticmethod
    def memory(n: int, naux: int) -> tuple[int, int]:
        """Bytes held, work arrays included, and bytes at the peak of the set-up."""
        return 8 * naux * n * n, 8 * naux * n * n + 32 * naux**2

    def coulomb(self, dm: np.ndarray) -> np.ndarray:
        flat = self.tensor.reshape(len(self.tensor), -1)
        return ((flat @ dm.ravel().astype(np.float32)) @ flat).reshape(dm.shape)

    def exchange(self, dm: np.ndarray, sign: int) -> np.ndarray:
        """For a real `dm` that is symmetric (`sign` 1) or antisymmetric (-1)."""
        n = len(dm)
        if sign < 0:
            half = (dm.astype(np.float32) @ self.tensor) * self.shares[:, None, None]
            result = self.tensor.reshape(-1, n).T @ half.reshape(-1, n)
            return (result - result.T) / 2
        values, vectors = np.linalg.eigh(dm)  # a change of the density has at most twice the occupied rank
        result = np.zeros((n, n), np.float32)
        for side in (1, -1):
            kept = side * values > RANK_CUT * abs(values).max()
            half = (vectors[:, kept] * np.sqrt(side * values[kept])).T.astype(np.float32) @ self.tensor
            half *= np.sqrt(self.shares)[:, None, None]
            half = half.reshape(-1, n)
            result += side * (half.T @ half)
        return result
