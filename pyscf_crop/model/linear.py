"""The response model at a molecule's solution, for batches of transition densities."""

from typing import Any

import numpy as np

from ..support.threads import blas_threads
from .functional import TO_SPINS
from .interface import NotApplicable
from .molecule.interaction import MolecularInteraction
from .molecule.pair_products import xc_diagonal, xc_products
from .precision import single
from .response import MATRICES, budget_of, describe, lacking

ROWS = 512  # densities times occupied orbitals in a batch: fast matrix products, on arrays that fit the cache


class LinearModel:
    """For the densities D = sum_ip x[i, p] |p><i| + y[i, p] |i><p| of each spin, it gives <p|V|i> like x.

    `occupied` and `others` have the orbitals i and p of each spin. If there is one spin, the other changes
    alike or, for a `triplet`, oppositely. `solvent` is the ``with_solvent`` that responds, if one does.

    Attributes
    ----------
    lacks : tuple of str
        The terms of the calculation that it leaves out, has only roughly, or does not recognise.
    products : int
        The densities that it has taken so far.
    """

    def __init__(
        self,
        mf: Any,
        occupied: list[np.ndarray],
        others: list[np.ndarray],
        triplet: bool = False,
        solvent: Any = None,
    ) -> None:
        overlap, n = np.asarray(mf.get_ovlp()), mf.mol.nao
        if not mf.mol.natm or mf.mol.omega or overlap.shape != (n, n):
            raise NotApplicable("the integrals are not those of the molecule")
        orbitals, levels = (a if len(occupied) == 1 else a[0] for a in (mf.mo_coeff, mf.mo_energy))
        fock = overlap @ (orbitals * levels) @ orbitals.T @ overlap
        values, vectors = np.linalg.eigh(overlap)
        kept = values > MolecularInteraction.dependent
        resolved = (vectors * kept) @ vectors.T
        self._occupied, self._others = ([single(resolved @ c) for c in a] for a in (occupied, others))
        self._size, self._triplet, self.products = n, triplet, 0

        channels = 2 if triplet else len(occupied)
        with blas_threads(n):
            parts = MolecularInteraction(
                mf, overlap, fock, channels, budget_of(mf, MATRICES * fock.nbytes), solvent
            )
            self._coulomb = [] if triplet else [parts.coulomb_pairs(c) for c in self._occupied]
            self._exchange = [parts.exchange_pairs(c) for c in self._occupied] if parts.has_exchange else []
            self._grid, self._solvated = parts.grid, parts.solvated
            if self._grid:
                self._kernel = self._spin_kernel(parts, np.reshape(mf.make_rdm1(), (-1, n, n)))
        self.lacks = lacking(mf, parts, spinors=False, projected=not kept.all())
        self.description, self.missing = describe(parts), parts.missing

    def __call__(self, x: list[np.ndarray], y: list[np.ndarray] | None) -> list[np.ndarray]:
        """`x` and `y` have an array [m, i, p] for each spin. No `y` is zero."""
        count, step = len(x[0]), max(ROWS // max(a.shape[1] for a in x), 1)
        self.products += count
        with blas_threads(self._size):
            batches = [
                self._batch(*(a and [spin[start : start + step] for spin in a] for a in (x, y)))
                for start in range(0, count, step)
            ]
        result = [np.concatenate(parts, dtype=float) for parts in zip(*batches, strict=True)]
        if not all(np.isfinite(spin).all() for spin in result):
            raise NotApplicable("it gave NaN or infinity")
        return result

    def diagonal(self) -> list[np.ndarray]:
        """For each spin, <p|V|i> for the single excitation [i, p]: (ip|ip) + (ip|f_xc|ip) - c (ii|pp).

        For a closed shell, the first term is doubled for a singlet and absent for a triplet.
        """
        result = []
        with blas_threads(self._size):
            for spin, (occupied, others) in enumerate(zip(self._occupied, self._others, strict=True)):
                diagonal = np.zeros((occupied.shape[1], others.shape[1]))
                if self._grid:
                    diagonal += xc_diagonal(self._grid, self._kernel[spin, :, spin], occupied, others)
                if self._coulomb:
                    for row, fits in zip(diagonal, self._coulomb[spin].pair_fits(others), strict=True):
                        row += (2 // len(self._occupied)) * (fits * self._solvated(fits)).sum(axis=1)
                if self._exchange:
                    diagonal -= self._exchange[spin].attraction(others)
                result.append(diagonal)
        return result

    def _batch(self, x: Any, y: Any) -> list[np.ndarray]:
        x, y = (a and [single(s) @ c.T for s, c in zip(a, self._others, strict=True)] for a in (x, y))
        total = x if y is None else [a + b for a, b in zip(x, y, strict=True)]
        results = [np.zeros_like(spin) for spin in x]
        if any(spin.any() for spin in total):  # an imaginary density has no charge
            if self._grid:
                results = xc_products(self._grid, self._kernel, self._occupied, total)
            if not self._triplet:
                fits = [p.fit(spin) for p, spin in zip(self._coulomb, total, strict=True)]
                fit = self._solvated(np.sum(fits, axis=0) * (2 // len(x)))
                results = [r + p.coulomb(fit) for r, p in zip(results, self._coulomb, strict=True)]
        for spin, pairs in enumerate(self._exchange):
            if results[spin].size:
                results[spin] -= pairs.exchange(x[spin], y and y[spin])
        return [result @ c for result, c in zip(results, self._others, strict=True)]

    def _spin_kernel(self, parts: MolecularInteraction, dm: np.ndarray) -> np.ndarray:
        """f_xc between the spins that have amplitudes, times the grid's weights."""
        assert parts.grid
        signs = 2 * TO_SPINS
        channels = np.tensordot(signs, dm, 1) if len(dm) == 2 else [dm[0], 0 * dm[0]][: 1 + self._triplet]
        kernel = parts.functional.kernel(parts.grid.density(np.array(channels))) * parts.grid.weights
        if len(dm) == 2:
            return np.einsum("sc,cxdyg,td->sxtyg", signs, kernel, signs, optimize=True).astype(np.float32)
        return (2 * kernel[-1:, :, -1:]).astype(np.float32)
