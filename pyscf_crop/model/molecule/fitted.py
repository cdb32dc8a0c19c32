"""Coulomb and exchange response, density-fitted in a small basis and held in single precision."""

from typing import Any

import numpy as np
from pyscf import gto

WORK = 1 << 21  # numbers in a work array, unless one shell or one matrix alone is larger
METRIC_CUT = 1e-6  # fitting functions more dependent than this would only amplify rounding


def fitted_bytes(mol: Any, naux: int, packed: bool) -> int:
    """Memory that `FittedResponse` needs, work arrays included."""
    n = mol.nao
    strip = max(WORK, naux * n * int(np.diff(mol.ao_loc).max()))
    work = 20 * min(strip, naux * n * n) + 40 * naux**2
    return 4 * naux * (n * (n + 1) // 2 if packed else n * n) + work


class FittedResponse:
    """J - K for a change of the density, where the exchange operator is ``short / r`` at short range
    and ``long / r`` beyond ``1 / omega``.

    One tensor B[P, i, j] serves both. Its index P is rotated to the eigenvectors of the attenuated
    two-centre integrals, so that range separation is only a weight for each P.
    """

    def __init__(self, mol: Any, aux: Any, omega: float, long: float, short: float, packed: bool) -> None:
        metric = aux.intor("int2c2e")
        scale = metric.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(metric * scale * scale[:, None])
        kept = values > METRIC_CUT
        fit = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        shares = np.full(fit.shape[1], float(short))
        if omega:
            with aux.with_range_coulomb(abs(omega)):
                reach, rotation = np.linalg.eigh(fit.T @ aux.intor("int2c2e") @ fit)
            fit, shares = fit @ rotation, short + (long - short) * reach
        self._roots = np.sqrt(shares.clip(0)).astype(np.float32)
        self.has_exchange = bool(self._roots.any())

        n = mol.nao
        self._lower = np.tril_indices(n)
        self._pair = np.empty((n, n), np.intp)
        self._pair[self._lower] = self._pair.T[self._lower] = np.arange(n * (n + 1) // 2)
        self._packed = packed
        self._tensor = np.empty((fit.shape[1], n * (n + 1) // 2 if packed else n * n), np.float32)
        self._integrate(mol, aux, fit.T.astype(np.float32))

    @property
    def nbytes(self) -> int:
        return self._tensor.nbytes

    def coulomb(self, dm: np.ndarray) -> np.ndarray:
        flat = (2 * dm - np.diag(dm.diagonal()))[self._lower] if self._packed else dm.ravel()
        potential = (self._tensor @ flat.astype(np.float32)) @ self._tensor
        return potential[self._pair] if self._packed else potential.reshape(dm.shape)

    def exchange(self, gained: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """Exchange matrix of the density ``gained @ gained.T - lost @ lost.T``."""
        n = len(self._pair)
        factors = [(sign, part.T.astype(np.float32)) for sign, part in ((1, gained), (-1, lost)) if part.size]
        result = np.zeros((n, n), np.float32)
        step = max(1, WORK // n**2)
        for start in range(0, len(self._tensor) if factors else 0, step):
            block = self._tensor[start : start + step]
            block = block.take(self._pair, axis=1) if self._packed else block.reshape(-1, n, n)
            for sign, rows in factors:
                half = rows @ block
                half *= self._roots[start : start + step, None, None]
                half = half.reshape(-1, n)
                result += sign * (half.T @ half)
        return result

    def _integrate(self, mol: Any, aux: Any, fit: np.ndarray) -> None:
        """Fill the tensor in strips of rows i, so that no double-precision copy of it is ever whole."""
        offsets, n = mol.ao_loc, mol.nao
        pairs = offsets.astype(np.int64) * (offsets + 1) // 2
        both, first = gto.conc_mol(mol, aux), 0
        while first < mol.nbas:
            last = max(first + 1, int(np.searchsorted(pairs, pairs[first] + WORK // aux.nao, "right")) - 1)
            shells = (first, last, 0, last, mol.nbas, both.nbas)
            strip = both.intor("int3c2e", aosym="s2ij", shls_slice=shells)
            strip = fit @ strip.T.astype(np.float32)
            self._tensor[:, pairs[first] : pairs[last]] = strip
            first = last
        if not self._packed:
            for row in self._tensor:
                row[:] = row.take(self._pair).reshape(n * n)
