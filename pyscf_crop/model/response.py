"""The response model G: a cheap estimate of how the Fock matrix changes with the density."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib, scf

from ..mixing.system import System
from .molecule.auxbasis import TIERS, Tier, auxiliary_molecule
from .molecule.fitted import FittedResponse, fitted_bytes
from .molecule.xc import CoarseXC, xc_bytes

MEMORY_SHARE = 0.6  # of what max_memory leaves free; PySCF's own builds need the rest
MATRICES = 120  # n x n arrays that the inner iteration holds at its peak, for two spins
# Eh. A coarse grid is not isotropic, and gives orbital rotations that cost nothing a false curvature of
# about this size. Adding as much keeps the model from wandering along them.
STIFFNESS = 0.003
SMALL = 100  # basis functions up to which even the rich model costs a fraction of a second
RANK_CUT = 2e-3  # relative to the first change; below the fitting error


class NotApplicable(Exception):
    """The model cannot serve this calculation. The message says why."""


class ResponseModel:
    """J - K in a small fitting basis, plus the XC response on a coarse grid."""

    def __init__(self, mf: Any, system: System) -> None:
        _require_molecular_integrals(mf, system)
        self._system = system
        omega, long, short, semilocal = 0.0, 1.0, 1.0, False
        if isinstance(mf, scf.hf.KohnShamDFT):
            omega, long, short = mf._numint.rsh_and_hybrid_coeff(mf.xc, spin=mf.mol.spin)
            semilocal = mf._numint._xc_type(mf.xc) in ("LDA", "GGA", "MGGA")
        exchange = bool(short or (omega and long))
        tier, aux, packed, with_xc = _choose(mf, exchange, semilocal)
        self._fitted = FittedResponse(mf.mol, aux, omega, long, short, packed)
        self._xc = CoarseXC(mf) if with_xc else None
        self.stiffness = STIFFNESS if with_xc else 0.0
        self.accuracy = tier.accuracy
        self.nbytes = self._fitted.nbytes + (self._xc.nbytes if self._xc else 0)
        self.description = (
            f"{tier.name} fitting basis ({aux.nao} functions{', packed' if packed else ''})"
            f"{', coarse XC grid' if with_xc else ''}, {self.nbytes / 1e6:.0f} MB"
        )

    def about(self, reference: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The function D -> G(D) - G(`reference`). It works on differences throughout, so that single
        precision costs relative accuracy only, however close to convergence."""
        if self._xc:
            self._xc.set_reference(reference[:, 0])
        exchange = _Exchange(self._fitted, self._system, reference) if self._fitted.has_exchange else None

        def response(dm: np.ndarray) -> np.ndarray:
            change = (dm - reference)[:, 0]
            result = np.zeros(change.shape) + self._fitted.coulomb(change.sum(axis=0))
            if exchange:
                result -= len(dm) / 2 * exchange(dm)
            if self._xc:
                result += self._xc(change)
            return result[:, None]

        return response


class _Exchange:
    """Exchange is the dear part, at a cost in proportion to the rank of the density change. So it is
    summed over increments, each cut to its significant eigenvectors; what is cut joins the next."""

    def __init__(self, fitted: FittedResponse, system: System, reference: np.ndarray) -> None:
        self._fitted, self._system, self._reference = fitted, system, reference
        self._applied: Any = 0.0
        self._matrix = np.zeros(reference[:, 0].shape)
        self._cut = 0.0

    def __call__(self, dm: np.ndarray) -> np.ndarray:
        increment = self._system.orthonormal(dm - self._reference)[:, 0] - self._applied
        values, vectors = np.linalg.eigh(increment)
        largest = abs(values).max()
        self._cut = min(self._cut, 10 * RANK_CUT * largest) if self._cut else RANK_CUT * largest
        values[abs(values) <= self._cut] = 0
        self._applied = self._applied + (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
        factors = np.asarray(self._system.basis) @ (vectors * np.sqrt(abs(values))[:, None])
        for matrix, factor, signs in zip(self._matrix, factors, values, strict=True):
            matrix += self._fitted.exchange(factor[:, signs > 0], factor[:, signs < 0])
        return self._matrix


def _require_molecular_integrals(mf: Any, system: System) -> None:
    if mf is None:
        raise NotApplicable("update() was not given the SCF object")
    mol = mf.mol
    if hasattr(mol, "lattice_vectors"):
        raise NotApplicable("the system is periodic")
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        raise NotApplicable("the method is not restricted or unrestricted (two or four components)")
    own = NotApplicable("the integrals are not those of the molecule")
    if not mol.natm or system.shape[-1] != mol.nao or mol.omega:
        raise own
    if not np.allclose(system.overlap[0], mol.intor_symmetric("int1e_ovlp"), rtol=0, atol=1e-9):
        raise own
    if isinstance(mf._eri, np.ndarray):
        first = mol.intor("int2e", shls_slice=(0, 1) * 4).flat[0]
        if not np.isclose(mf._eri.flat[0], first):
            raise own


def _choose(mf: Any, exchange: bool, semilocal: bool) -> tuple[Tier, Any, bool, bool]:
    """The best model that pays and fits in memory: its tier, fitting basis, packing, and use of XC.

    Hartree-Fock from stored or fitted integrals has the cheapest real build, and starts one tier down
    unless it is small.
    A tensor for Coulomb alone is always packed, since that is also faster.
    """
    mol = mf.mol
    free = MEMORY_SHARE * (mf.max_memory - lib.current_memory()[0]) * 1e6 - 8 * MATRICES * mol.nao**2
    cheap_build = not semilocal and (mf._eri is not None or getattr(mf, "with_df", None) is not None)
    tiers = TIERS[1:] if cheap_build and exchange and mol.nao > SMALL else TIERS
    for with_xc in (True, False) if semilocal else (False,):
        for tier in tiers:
            aux = auxiliary_molecule(mol, tier)
            for packed in (False, True) if exchange else (True,):
                if fitted_bytes(mol, aux.nao, packed) + (xc_bytes(mf) if with_xc else 0) <= free:
                    return tier, aux, packed, with_xc
    raise NotApplicable(f"it does not fit in max_memory ({mf.max_memory:g} MB)")
