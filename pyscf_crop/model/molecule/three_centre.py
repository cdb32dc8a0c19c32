"""The integrals (ij|P) and (P|Q) of density fitting, for the pairs of basis functions that overlap."""

from typing import Any

import numpy as np
from pyscf import gto
from scipy.linalg import lapack

from ...compat import private
from ..interface import Method, NotApplicable

RIDGE = 1e-10  # on the unit diagonal of (P|Q), so that a redundant fitting basis has a Cholesky factor too
NEGLIGIBLE = 1e-4  # a product of two basis functions, if no orbital has large coefficients


def negligible_product(least_overlap: float) -> float:
    """Orbital coefficients reach `least_overlap`^(-1/2), for that lowest eigenvalue of the overlap."""
    return min(NEGLIGIBLE, 0.1 * least_overlap)


def orthonormal_fit(aux: Any, ridge: float = RIDGE) -> np.ndarray:
    """The upper triangular matrix T with T^T (P|Q) T = 1."""
    metric = aux.intor("int2c2e", hermi=1)
    scale = metric.diagonal() ** -0.5
    metric *= scale * scale[:, None]
    metric[np.diag_indices_from(metric)] += ridge
    factor, failed = lapack.dpotrf(metric, overwrite_a=True)
    if failed:
        raise NotApplicable("its fitting basis is linearly dependent")
    return scale[:, None] * lapack.dtrtri(factor, overwrite_c=True)[0]


def pivoted_root(matrix: np.ndarray, negligible: float) -> np.ndarray:
    """R with R R^T = `matrix`, but for pivots that are `negligible`. Its first columns matter most."""
    decompose = lapack.spstrf if matrix.dtype == np.float32 else lapack.dpstrf
    factor, order, rank, _ = decompose(matrix, negligible, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(order)]


def exchange_operator(aux: Any, fit: np.ndarray, method: Method) -> np.ndarray:
    """short / r + (long - short) erf(omega r) / r, between the orthonormal fitting functions."""
    with aux.with_range_coulomb(method.omega):
        attenuated = fit.T @ aux.intor("int2c2e", hermi=1) @ fit
    return method.short * np.eye(len(attenuated)) + (method.long - method.short) * attenuated


class OverlappingPairs:
    """For each atom, the shells up to its own whose product with one of its functions is not `negligible`."""

    def __init__(self, mol: Any, negligible: float) -> None:
        self._mol, self._offsets = mol, mol.ao_loc
        exponents = np.array([mol.bas_exp(shell).min() for shell in range(mol.nbas)])
        centres = mol.atom_coords()[[mol.bas_atom(shell) for shell in range(mol.nbas)]]
        self._shells = []
        for first, last, _, _ in mol.aoslice_by_atom():
            if last > first:
                own, others = exponents[first:last].min(), exponents[:last]
                decay = own * others / (own + others) * ((centres[:last] - centres[first]) ** 2).sum(axis=1)
                self._shells.append((first, last, np.flatnonzero(decay < -np.log(negligible))))
        self.atoms = range(len(self._shells))
        sizes = [tuple(map(len, self.functions(atom))) for atom in self.atoms]
        self.count = sum(own * partners - own * (own - 1) // 2 for own, partners in sizes)  # with j <= i
        self.most_of_one_atom = max(own * partners for own, partners in sizes)

    def functions(self, atom: int) -> tuple[np.ndarray, np.ndarray]:
        """The `atom`'s own functions i, and their partners j."""
        (first, last, near), offsets = self._shells[atom], self._offsets
        partners = np.concatenate([np.arange(offsets[shell], offsets[shell + 1]) for shell in near])
        return np.arange(offsets[first], offsets[last]), partners

    def lower_triangle(self, atom: int) -> tuple[np.ndarray, np.ndarray]:
        """The i and j of the `atom`'s pairs with j <= i."""
        own, partners = self.functions(atom)
        rows, columns = np.nonzero(partners <= own[:, None])
        return own[rows], partners[columns]

    def integrals(self, atom: int, aux: Any) -> np.ndarray:
        """(ij|P) as [i, j, P], for the `functions` of the `atom`."""
        (first, last, near), both = self._shells[atom], gto.conc_mol(self._mol, aux)
        subset = private.with_shells(both, np.concatenate([near, np.arange(self._mol.nbas, both.nbas)]))
        shells = (0, len(near), len(near) - (last - first), len(near), len(near), subset.nbas)
        return subset.intor("int3c2e", shls_slice=shells).transpose(1, 0, 2)
