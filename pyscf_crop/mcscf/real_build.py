"""A real build: J and K of the core and active densities, and the integrals (vw|mu nu) of the active pairs.

These give the energy, the orbital gradient and the CI Hamiltonian. The integrals (pu|qv), which make up most
of PySCF's transformation, serve only its orbital Hessian.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import ao2mo, lib, scf
from pyscf.scf import jk

from ..compat import private
from ..support.threads import parallel_map, workers
from .recognise import own_fitting

ROWS = 64  # of the stored integrals that are unpacked at a time


@dataclass(frozen=True)
class Potentials:
    """In the atomic orbitals: G = J - K/2 of the `core` and the `active` density, and J of the `pairs` v >=
    w."""

    core: np.ndarray
    active: np.ndarray
    pairs: np.ndarray

    def __sub__(self, other: "Potentials") -> "Potentials":
        return Potentials(self.core - other.core, self.active - other.active, self.pairs - other.pairs)


def real_build(mc: Any, core: np.ndarray, active: np.ndarray, dm1: np.ndarray) -> Potentials:
    """For these orbitals, and the one-particle density matrix of the `active` ones."""
    dms = np.array([2 * core @ core.T, active @ dm1 @ active.T])
    if fitting := own_fitting(mc):
        vj, vk, pairs = _fitted(fitting, dms, core, active, dm1)
    elif private.has_stored_integrals(private.reference(mc)):
        vj, vk, pairs = _stored(
            ao2mo.restore(8, private.stored_integrals(private.reference(mc)), len(core)), dms, active
        )
    else:
        vj, vk, pairs = _direct(mc, dms, active)
    return Potentials(vj[0] - vk[0] / 2, vj[1] - vk[1] / 2, pairs)


def _pair_densities(active: np.ndarray) -> np.ndarray:
    v, w = np.tril_indices(active.shape[1])
    products = active.T[v, :, None] * active.T[w, None, :]
    return (products + products.transpose(0, 2, 1)) / 2


def _packed(dms: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The `dms` and the densities of the pairs, for a sum over i >= j."""
    return lib.pack_tril(np.concatenate([dms, _pair_densities(active)]) * (2 - np.eye(len(active))))


def _stored(
    integrals: np.ndarray, dms: np.ndarray, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `integrals` are the lower triangle of a symmetric matrix (ij|kl), so every J is a matrix
    product."""
    n = len(active)
    packed = _packed(dms, active)

    def of_rows(blocks: list[tuple[int, int]]) -> np.ndarray:
        result = np.zeros_like(packed)
        for start, stop in blocks:
            block = np.zeros((stop - start, stop))
            for row in range(start, stop):
                first = row * (row + 1) // 2
                block[row - start, : row + 1] = integrals[first : first + row + 1]
                block[row - start, row] /= 2
            result[:, start:stop] += packed[:, :stop] @ block.T
            result[:, :stop] += packed[:, start:stop] @ block
        return result

    blocks, threads = list(lib.prange(0, packed.shape[1], ROWS)), workers(n)
    vj = lib.unpack_tril(sum(parallel_map(of_rows, [blocks[i::threads] for i in range(threads)], n)))
    return vj[:2], scf.hf.dot_eri_dm(integrals, dms, hermi=1, with_j=False)[1], vj[2:]


def _direct(mc: Any, dms: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All in one pass over the integrals."""
    densities = [*dms, *dms, *_pair_densities(active)]
    scripts = ["ijkl,li->kj"] * 2 + ["ijkl,ji->kl"] * (len(densities) - 2)
    screening = private.reference(mc).init_direct_scf(mc.mol)
    matrices = np.array(jk.get_jk(mc.mol, densities, scripts, "int2e", "s8", hermi=1, vhfopt=screening))
    return matrices[2:4], matrices[:2], matrices[4:]


def _fitted(
    fitting: Any, dms: np.ndarray, core: np.ndarray, active: np.ndarray, dm1: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """PySCF builds K far more quickly for a density that has its natural orbitals attached."""
    numbers, vectors = np.linalg.eigh(dm1)
    of_core = (
        lib.tag_array(dms[0], mo_coeff=core, mo_occ=np.full(core.shape[1], 2.0)) if core.size else dms[0]
    )
    of_active = lib.tag_array(dms[1], mo_coeff=active @ vectors, mo_occ=numbers.clip(0))
    vk = np.array([fitting.get_jk(dm, with_j=False)[1] for dm in (of_core, of_active)])
    packed = _packed(dms, active)
    vj = lib.unpack_tril(sum((packed @ block.T) @ block for block in fitting.loop()))
    return vj[:2], vk, vj[2:]
