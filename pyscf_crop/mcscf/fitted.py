"""The model's integrals: the SCF's fitted tensor B[mu nu, P], in double precision and in CASSCF orbitals.

The indices i, j are the core's, and t, u, v, w the active space's. The fitting functions P are taken in
blocks, which the threads share.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import lib

from ..compat import private
from ..model.interface import NotApplicable, OutOfMemory
from ..model.molecule import auxbasis
from ..model.molecule.fitted import FittedCoulomb
from ..model.molecule.three_centre import OverlappingPairs, orthonormal_fit
from ..model.response import RESERVED
from ..support.threads import parallel_map, parallel_sum, workers
from .real_build import Potentials
from .recognise import own_fitting

NEGLIGIBLE = 1e-8  # a product of two basis functions
BLOCKS = 2**24  # elements in the blocks that are being worked on, together
SHARE = 0.8  # of what max_memory leaves free; the CI solver needs the rest


@dataclass(frozen=True)
class Transformed:
    """What the energy needs at one set of orbitals, before the CI is known."""

    core_potential: np.ndarray  # G(core) times the core and active orbitals
    half: np.ndarray  # B[mu, t, P]
    full: np.ndarray  # B[i or u, t, P]


class FittedIntegrals:
    """In the calculation's own fitting basis, or else in the richest that fits in ``max_memory``."""

    def __init__(self, mc: Any) -> None:
        mol, self._size = mc.mol, mc.mol.nao
        pairs = OverlappingPairs(mol, NEGLIGIBLE)
        if fitting := own_fitting(mc):
            naux = fitting.get_naoaux()
            if (missing := _missing_bytes(mc, pairs, naux)) > 0:
                raise OutOfMemory(missing)
            self._tensor, first = FittedCoulomb(mol.nao, pairs, naux, np.float64), 0
            for block in fitting.loop():
                self._tensor.borrow(block, first)
                first += len(block)
        else:
            aux = _fitting_basis(mc, pairs)
            self._tensor = FittedCoulomb(mol.nao, pairs, aux.nao, np.float64)
            self._tensor.compute(aux, orthonormal_fit(aux))
        self.naux = self._tensor.naux

    def transformed(self, core: np.ndarray, active: np.ndarray) -> Transformed:
        occupied, n, ncore = np.hstack([core, active]), self._size, core.shape[1]
        half_active = np.empty((n, active.shape[1], self.naux))
        full_active = np.empty((occupied.shape[1], active.shape[1], self.naux))

        def of_block(block: slice) -> np.ndarray:
            half = self._tensor.half_transformed(occupied, block)
            full = np.tensordot(occupied.T, half, 1)
            half_active[..., block], full_active[..., block] = half[:, ncore:], full[:, ncore:]
            coulomb = half @ (2 * np.trace(full[:ncore, :ncore]))
            return coulomb - _rows(half[:, :ncore]) @ _rows(full[:, :ncore]).T

        return Transformed(parallel_sum(of_block, self._blocks(occupied), n), half_active, full_active)

    def active_terms(
        self, at: Transformed, core: np.ndarray, dm1: np.ndarray, dm2: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """G(active) times the `core` orbitals, and Q[mu, t] = sum d_tuvw (mu u|vw)."""
        ncore = core.shape[1]
        pairs = at.full[ncore:]
        coulomb = self._tensor.potentials(np.tensordot(dm1, pairs, 2)[None])[0]
        weighted = np.concatenate([dm1 @ at.full[:ncore], np.tensordot(dm2, pairs, 2)])
        products = _rows(at.half) @ _rows(weighted).T
        return coulomb @ core - products[:, :ncore] / 2, products[:, ncore:]

    def potentials(self, core: np.ndarray, active: np.ndarray, dm1: np.ndarray) -> Potentials:
        """What `real_build` gives, in these integrals."""
        occupied, ncore = np.hstack([core, active]), core.shape[1]

        def of_block(block: slice) -> tuple[np.ndarray, np.ndarray]:
            half = self._tensor.half_transformed(occupied, block)
            own = _rows(half[:, :ncore])
            exchange = np.array([2 * own @ own.T, _rows(half[:, ncore:]) @ _rows(dm1 @ half[:, ncore:]).T])
            pairs = np.tensordot(active.T, half[:, ncore:], 1)
            charges = [2 * core.ravel() @ own.reshape(core.size, half.shape[-1]), np.tensordot(dm1, pairs, 2)]
            return exchange, np.vstack([*charges, pairs[np.tril_indices(len(dm1))]])

        parts = parallel_map(of_block, self._blocks(occupied), self._size)
        vk, vj = (
            np.sum([part[0] for part in parts], axis=0),
            self._tensor.potentials(np.hstack([part[1] for part in parts])),
        )
        return Potentials(vj[0] - vk[0] / 2, vj[1] - vk[1] / 2, vj[2:])

    def _blocks(self, occupied: np.ndarray) -> list[slice]:
        threads = workers(self._size)
        count = threads * -(-occupied.size * self.naux // BLOCKS)
        return [slice(start, stop) for start, stop in lib.prange(0, self.naux, -(-self.naux // count))]


def _rows(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), array.shape[1] * array.shape[2])


def _fitting_basis(mc: Any, pairs: OverlappingPairs) -> Any:
    mol, missing = mc.mol, 0.0
    makers = [auxbasis.matched, auxbasis.universal]
    # A direct build is dear, and a richer basis can spare one.
    if not private.has_stored_integrals(private.reference(mc)):
        makers.insert(0, auxbasis.automatic)
    for make in makers:
        aux = make(mol)
        if aux is None or not auxbasis.fits_cores(mol, aux):
            continue
        if (missing := _missing_bytes(mc, pairs, aux.nao)) <= 0:
            return aux
    raise OutOfMemory(missing) if missing else NotApplicable("there is no fitting basis for it")


def _missing_bytes(mc: Any, pairs: OverlappingPairs, naux: int) -> float:
    """How far the tensor, and the most that is needed beside it, exceed what is to spare."""
    n, ncas, nocc = mc.mol.nao, mc.ncas, mc.ncore + mc.ncas
    set_up = (3 * workers(n) * pairs.most_of_one_atom + 2 * naux) * naux
    step = 3 * min(BLOCKS, n * nocc * naux) + (n + 2 * nocc) * ncas * naux
    build = (3 + lib.num_threads()) * (ncas * (ncas + 1) // 2 + 4) * n**2
    spare = SHARE * (mc.max_memory - lib.current_memory()[0]) * 1e6
    # Beside such integrals, PySCF's transformation would exceed max_memory too.
    if private.has_integrals_in_memory(private.reference(mc)):
        spare = max(spare, RESERVED * mc.max_memory * 1e6)
    return 8 * (pairs.count * naux + max(set_up, step + build)) - spare
