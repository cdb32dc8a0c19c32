"""The model of a molecule: which parts it gets, within its memory."""

from typing import Any

import numpy as np

from ... import private
from ..frontier import frontier_orbitals
from ..functional import STIFFNESS, functional_of
from ..interface import Budget, Method, NotApplicable, OutOfMemory
from .auxbasis import TIERS, Tier, auxiliary_molecule
from .fitted import FittedIntegrals
from .grid import CoarseGrid
from .hypercontracted import HypercontractedIntegrals
from .pair_products import FittedPairs, HypercontractedPairs

# Eh. The loop's gradient counts errors in core orbitals in full, so their weight stops falling here.
REACH = 1.0
# Basis functions up to which the whole three-index tensor is quicker, with exchange and without.
SMALL, SMALL_FOR_COULOMB = 100, 200
LARGE = 400


class MolecularInteraction:
    """J and K in a small fitting basis, and the calculation's own functional on a coarse grid.

    Non-local correlation (VV10) responds too weakly to cost builds, and is left out. The `best` model is for
    the response equations, where it saves so many products that it always pays.
    """

    def __init__(
        self,
        mf: Any,
        overlap: np.ndarray,
        fock: np.ndarray,
        channels: int,
        budget: Budget,
        best: bool = False,
    ) -> None:
        mol, method = mf.mol, Method.of(mf)
        _require_own_integrals(mf, overlap)
        self.has_exchange = method.has_exchange
        self._dense = mol.nao <= (SMALL if self.has_exchange else SMALL_FOR_COULOMB)
        if best and mol.nao <= LARGE:  # it is the more accurate by a round of products
            needed = FittedIntegrals.memory(mol.nao, auxiliary_molecule(mol, TIERS[0]).nao)[1]
            self._dense |= needed < budget.held / 2
        self.grid = CoarseGrid(mol, method.xc_type == "MGGA") if method.xc_type else None
        tier, aux, xc_type = self._choose(
            mol, method, channels, budget, TIERS if best else _tiers(mf, method)
        )

        self.integrals: FittedIntegrals | HypercontractedIntegrals
        self.description = f"{tier.name} fitting basis ({aux.nao} functions)"
        if self._dense:
            self.integrals = FittedIntegrals(mol, aux, method)
        else:
            orbitals, weights = frontier_orbitals(overlap, fock, mol.nelectron, REACH)
            self.integrals = HypercontractedIntegrals(
                mol, aux, method, orbitals * weights, tier.points * mol.nao
            )
            self.description += f", hypercontracted on {tier.points} points a function"
        if self.grid and xc_type:
            self.grid.cache(xc_type)
            self.functional = functional_of(mf, method, xc_type)
            self.description += ", coarse XC grid" if xc_type == method.xc_type else ", LDA on a coarse grid"
        self.extra: list[str] = []
        self.rough = ["Coulomb and exchange, for lack of memory"] * (tier is TIERS[-1])
        self.rough += ["the functional, for lack of memory"] * (xc_type != method.xc_type)
        self.accuracy, self.stiffness = tier.accuracy, STIFFNESS if self.grid else 0.0
        self.nbytes = self.integrals.nbytes + (self.grid.nbytes if self.grid else 0)

    def pairs(self, occupied: np.ndarray) -> FittedPairs | HypercontractedPairs:
        """The integrals with one index in the `occupied` orbitals."""
        if isinstance(self.integrals, FittedIntegrals):
            return FittedPairs(self.integrals, occupied)
        return HypercontractedPairs(self.integrals, occupied)

    def set_reference(self, dm: np.ndarray) -> None:
        if self.grid:
            self.functional.set_reference(self.grid.density(dm[:, 0].real))

    def local(self, change: np.ndarray) -> np.ndarray:
        result = np.zeros(change.shape)
        result[0] = self.integrals.coulomb(change[0, 0].real)
        if self.grid:  # the change goes to the grid on its own, which keeps its relative precision
            result[:, 0] += self.grid.matrices(self.functional(self.grid.density(change[:, 0].real)))
        return result

    def exchange(self, change: np.ndarray) -> np.ndarray:
        result = np.zeros_like(change)
        if change.real.any():
            result += self.integrals.exchange(change[0].real, 1)
        if np.iscomplexobj(change) and change.imag.any():
            result += 1j * self.integrals.exchange(change[0].imag, -1)
        return result

    def _choose(
        self, mol: Any, method: Method, channels: int, budget: Budget, tiers: tuple[Tier, ...]
    ) -> tuple[Tier, Any, str | None]:
        """The best tier, its fitting basis and the type of functional that fit. LDA needs a quarter of
        the memory of a gradient-corrected functional."""
        self.missing = 0.0
        for xc_type in dict.fromkeys([method.xc_type, method.xc_type and "LDA"]):
            on_grid = self.grid.memory(xc_type, channels) if self.grid and xc_type else 0
            for tier in tiers:
                aux = auxiliary_molecule(mol, tier)
                if self._dense:
                    held, peak = FittedIntegrals.memory(mol.nao, aux.nao)
                else:
                    count = tier.points * mol.nao
                    held, peak = HypercontractedIntegrals.memory(mol.nao, aux.nao, count, self.has_exchange)
                missing = max(held + on_grid - budget.held, peak - budget.peak)
                if tier is TIERS[1] and xc_type == method.xc_type:  # the least that costs next to no builds
                    self.missing = max(missing, 0.0)
                if missing <= 0:
                    return tier, aux, xc_type
        raise OutOfMemory(self.missing)


def _tiers(mf: Any, method: Method) -> tuple[Tier, ...]:
    """Those that pay. The richest does not against Hartree-Fock from stored or fitted integrals, whose
    builds are the cheapest, nor for a large molecule, whose builds are screened."""
    stored = private.stored_integrals(mf) is not None or getattr(mf, "with_df", None) is not None
    cheap_build = stored and not method.xc_type
    return TIERS[1:] if mf.mol.nao > (SMALL if cheap_build else LARGE) else TIERS


def _require_own_integrals(mf: Any, overlap: np.ndarray) -> None:
    mol = mf.mol
    own = np.allclose(overlap, mol.intor_symmetric("int1e_ovlp"), rtol=0, atol=1e-9)
    if own and isinstance(stored := private.stored_integrals(mf), np.ndarray):
        own = np.isclose(stored.flat[0], mol.intor("int2e", shls_slice=(0, 1) * 4).flat[0])
    if not own:
        raise NotApplicable("the integrals are not those of the molecule")
