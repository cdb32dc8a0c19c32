"""The model of a molecule: which parts it gets, within its memory."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...compat import private
from ...support.threads import meanwhile, workers
from ..frontier import CORE_DEPTH, ImportantOrbitals, frontier_orbitals
from ..functional import functional_of
from ..interface import Budget, Method, NotApplicable, OutOfMemory
from ..terms import SOLVENT, varies_rapidly
from . import hypercontracted
from .auxbasis import LEAN, OWN, fitting_bases
from .exchange_change import ExchangeChange
from .fitted import FittedCoulomb, FittedExchange
from .grid import CoarseGrid
from .hypercontracted import HypercontractedIntegrals
from .pair_products import (
    CoulombPairs,
    ExchangePairs,
    HalfTransformedPairs,
    HypercontractedPairs,
    ScreeningPairs,
)
from .solvent import is_continuum, reaction_field
from .supermatrix import LateSupermatrix
from .three_centre import (
    OverlappingPairs,
    exchange_operator,
    negligible_product,
    orthonormal_fit,
    pivoted_root,
)

MANY_ELECTRONS = 180  # from so many on, hypercontracted exchange takes under a third of the time of fitted
POINTS, FEWEST_POINTS = 10, 6  # of the hypercontraction, for each basis function
NO_EXCHANGE = 1e-5  # a share of exact exchange that is left out
ROUNDING = 1e-6  # of the largest change of a density; single precision loses a part that is smaller
HALF_TRANSFORMED = 0.4  # of the Coulomb tensor; a half-transformed one up to this size is worth its memory
HALF_ROOT = 0.5**0.5
ACCURACY, HYPERCONTRACTED_ACCURACY = 0.001, 0.01  # with a stored Coulomb tensor, and without


@dataclass(frozen=True)
class Plan:
    """The name of the Coulomb tensor's fitting `basis`, and the `points` of the hypercontraction.

    Without a basis, Coulomb is hypercontracted. Without points, exchange comes from the Coulomb tensor.
    """

    basis: str | None
    points: int


class MolecularInteraction:
    """Density-fitted J and K, and the calculation's own functional on a coarse grid.

    Coulomb needs ten times the accuracy of exchange and is far the cheaper, so its fitting basis follows the
    user's basis. Non-local correlation (VV10) responds too weakly to cost builds, and is left out.
    """

    dependent = 1e-7

    def __init__(
        self,
        mf: Any,
        overlap: np.ndarray,
        fock: np.ndarray,
        channels: int,
        budget: Budget,
        solvent: Any,
        fitting: Any = None,
    ) -> None:
        """`solvent` is the ``with_solvent`` that responds, or None. `fitting` is that of the cheap start."""
        self._solvent = solvent if is_continuum(solvent) else None
        self._reaction_field: np.ndarray | None = None
        self._mol, self._method = mol, method = mf.mol, Method.of(mf)
        _require_own_integrals(mf, overlap)
        self.has_exchange, self._holes = method.has_exchange, max(mol.nelec)
        self._overlap, self._reference = overlap, np.empty(0)
        self._least_overlap = least_overlap = max(np.linalg.eigvalsh(overlap)[0], self.dependent)
        self._bases = fitting_bases(
            mf, method.xc_type is not None or channels > 1, fitting and fitting.auxmol
        )
        self._pairs = OverlappingPairs(mol, negligible_product(least_overlap))
        self.grid = None
        if method.xc_type:
            self.grid = CoarseGrid(mol, method.xc_type == "MGGA", varies_rapidly(mf))
        plan, xc_type = self._choose(channels, budget)

        self._coulomb: FittedCoulomb | HypercontractedIntegrals
        self._exchange: FittedExchange | HypercontractedIntegrals | None = None
        self._exchange_changes: list[ExchangeChange] = []
        self._supermatrix: LateSupermatrix | None = None
        parts = []
        if plan.points:  # first, since its set-up needs the most memory
            self._coulomb = self._exchange = self._hypercontracted(overlap, fock, plan.points)
            terms = "exchange" if plan.basis else "Coulomb and exchange" if self.has_exchange else "Coulomb"
            parts.append(f"{terms} by tensor hypercontraction ({plan.points} points for each basis function)")
        if plan.basis:
            fitting = fitting or getattr(mf, "with_df", None)
            if self.has_exchange and not plan.points:
                important = meanwhile(
                    partial(ImportantOrbitals, overlap, fock, self._holes, self.dependent), mol.nao
                )
            self._coulomb, self._root = self._fitted_coulomb(plan.basis, fitting)
            parts.insert(
                0, f"density-fitted Coulomb ({plan.basis} auxiliary basis, {self._coulomb.naux} functions)"
            )
            if self.has_exchange and not plan.points:
                self._important = important()
                self._exchange = self._compressed_exchange()
                count = len(self._exchange.tensor)
                parts.append(f"density-fitted exchange (that basis, compressed to {count} functions)")
        if self.grid and xc_type:
            self.grid.cache(xc_type)
            self.functional = functional_of(mf, method, xc_type)
            parts.append(
                "the functional on a coarse grid" if xc_type == method.xc_type else "LDA on a coarse grid"
            )

        if self._reaction_field is not None:
            parts.append("the solvent's reaction field")

        self.description = ", ".join(parts)
        self.extra: list[str] = [] if self._reaction_field is None else [SOLVENT]
        self.rough = []
        if not plan.basis:
            self.rough.append("Coulomb, for lack of memory")
        if xc_type != method.xc_type:
            self.rough.append("the functional, for lack of memory")
        self.accuracy = ACCURACY if plan.basis else HYPERCONTRACTED_ACCURACY

    @property
    def nbytes(self) -> int:
        parts = {self._coulomb, self._exchange, self._supermatrix, self.grid}
        return sum(part.nbytes for part in parts if part)

    def coulomb_pairs(
        self, occupied: np.ndarray
    ) -> CoulombPairs | HalfTransformedPairs | HypercontractedPairs:
        """The Coulomb integrals with one index in the `occupied` orbitals."""
        if isinstance(self._coulomb, HypercontractedIntegrals):
            return HypercontractedPairs(self._coulomb, occupied)
        if occupied.size <= HALF_TRANSFORMED * len(self._coulomb.tensor):
            return HalfTransformedPairs(self._coulomb, occupied)
        return CoulombPairs(self._coulomb, occupied)

    def rough_coulomb_pairs(self, occupied: np.ndarray) -> Any:
        """The quickest form of `coulomb_pairs`, for a preconditioner."""
        if isinstance(self._exchange, HypercontractedIntegrals):
            return HypercontractedPairs(self._exchange, occupied)
        if self._exchange:
            return ScreeningPairs(self._exchange, occupied)
        return self.coulomb_pairs(occupied)

    def exchange_pairs(self, occupied: np.ndarray) -> ExchangePairs | HypercontractedPairs:
        """The exchange integrals with one index in the `occupied` orbitals."""
        assert self._exchange
        if isinstance(self._exchange, HypercontractedIntegrals):
            return HypercontractedPairs(self._exchange, occupied)
        return ExchangePairs(self._exchange, occupied)

    def solvated(self, fits: np.ndarray) -> np.ndarray:
        """Fitted densities [m, P], with the charges that they draw in the solvent."""
        return fits if self._reaction_field is None else fits + fits @ self._reaction_field

    def cover(self, dm: np.ndarray) -> None:
        """Compress the exchange anew, if the total density `dm` fills orbitals that it was not made for."""
        if isinstance(self._exchange, FittedExchange) and self._important.add_holes(dm):
            self._exchange = self._supermatrix = None  # frees them first
            self._exchange_changes, self._reference = [], np.empty(0)
            self._exchange = self._compressed_exchange()

    def set_reference(self, dm: np.ndarray) -> None:
        is_new, self._reference = not np.array_equal(dm, self._reference), dm.copy()
        if self.grid:
            if is_new:
                self._reference_on_grid = self.grid.density(dm[:, 0].real)
            self.functional.set_reference(self._reference_on_grid)
        if self._exchange and is_new:
            self._exchange_changes = [
                ExchangeChange(self._exchange, spin, self._overlap, self._least_overlap)
                for spin in _by_spin(dm[:, 0].real)
            ]

    def with_reference(self, dm: np.ndarray) -> "MolecularInteraction":
        """A copy about the reference `dm`, which shares the integrals and the grid."""
        other = copy.copy(self)
        if self.grid:
            other.functional = copy.copy(self.functional)
        other.set_reference(dm)
        return other

    def local(self, change: np.ndarray) -> np.ndarray:
        result = np.zeros(change.shape)
        if isinstance(self._coulomb, FittedCoulomb):
            result[0] = self._coulomb.potentials(self.solvated(self._coulomb.fit(change[0].real)))
        else:
            result[0] = self._coulomb.coulomb(change[0, 0].real)
        if self.grid:  # the change goes to the grid on its own, which keeps its relative precision
            result[:, 0] += self.grid.matrices(self.functional(self.grid.density(change[:, 0].real)))
        return result

    def exchange(self, change: np.ndarray) -> np.ndarray:
        assert self._exchange
        # In a closed shell, the spin's real parts and the charge's imaginary part are only rounding.
        rounding = ROUNDING * abs(change).max()
        real = _above(rounding, change[:, 0].real)
        spins, matrices = _by_spin(real), list[np.ndarray]()
        for index, exchange in enumerate(self._exchange_changes):
            is_like_alpha = index == 1 and not real[1].any()
            matrices.append(matrices[0] if is_like_alpha else self._quickest(exchange, spins[index], 1))
        result = _by_spin(np.array(matrices, change.dtype))
        if np.iscomplexobj(change):
            for matrix, channel in zip(result, _above(rounding, change[:, 0].imag), strict=True):
                if channel.any():
                    matrix += 1j * self._quickest(partial(self._exchange.exchange, sign=-1), channel, -1)
        return result[:, None]

    def _quickest(
        self, exchange: Callable[[np.ndarray], np.ndarray], dm: np.ndarray, sign: int
    ) -> np.ndarray:
        """The `exchange` of `dm`, which has this `sign` under transposition, or the same by a supermatrix."""
        rank = self._holes if sign > 0 else len(dm)
        supermatrix = self._supermatrix and dm.any() and self._supermatrix.instead_of(rank, sign)
        return (supermatrix or exchange)(dm)

    def _fitted_coulomb(self, basis: str, fitting: Any) -> tuple[FittedCoulomb, np.ndarray]:
        """The tensor, and the root of the exchange operator between its fitting functions.

        The tensor is copied from PySCF's `fitting`, if that has it.
        """
        aux, method = self._bases[basis], self._method
        root = np.sqrt(np.float32(max(method.short, 0)))
        cderi = private.fitted_integrals(fitting)
        # PySCF does not keep the combinations of fitting functions that its tensor is in.
        if (
            cderi is not None
            and (basis == OWN or aux is fitting.auxmol)
            and not method.omega
            and self._solvent is None
        ):
            coulomb = FittedCoulomb(self._mol.nao, self._pairs, len(cderi))
            coulomb.borrow(cderi)
            return coulomb, root
        coulomb, fit = FittedCoulomb(self._mol.nao, self._pairs, aux.nao), orthonormal_fit(aux)
        coulomb.compute(aux, fit, self._least_overlap)
        if self._solvent is not None:
            self._reaction_field = reaction_field(self._solvent, aux, fit)
        if method.omega:
            root = pivoted_root(exchange_operator(aux, fit, method), NO_EXCHANGE)
        return coulomb, root

    def _compressed_exchange(self) -> FittedExchange:
        assert isinstance(self._coulomb, FittedCoulomb)
        holes, weighted = self._important.holes, self._important.weighted
        exchange = FittedExchange(self._coulomb, self._root, holes, weighted, self._least_overlap)
        self._supermatrix = LateSupermatrix(exchange.tensor, self._spare, self._least_overlap)
        return exchange

    def _hypercontracted(
        self, overlap: np.ndarray, fock: np.ndarray, points: int
    ) -> HypercontractedIntegrals:
        mol = self._mol
        orbitals, weights = frontier_orbitals(
            overlap, fock, mol.nelectron, CORE_DEPTH, hypercontracted.DEPENDENT
        )
        return HypercontractedIntegrals(
            mol, self._bases[LEAN], self._method, orbitals * weights, points * mol.nao
        )

    def _choose(self, channels: int, budget: Budget) -> tuple[Plan, str | None]:
        """The best plan and type of functional that fit. LDA needs a quarter of the memory of the others."""
        own_type, self.missing = self._method.xc_type, 0.0
        for xc_type in dict.fromkeys([own_type, own_type and "LDA"]):
            on_grid = self.grid.memory(xc_type, channels) if self.grid and xc_type else 0
            for plan in self._plans():
                held, peak = self._memory(plan, channels)
                missing = max(held + on_grid - budget.held, peak - budget.peak)
                if plan.basis and xc_type == own_type:  # any of these costs next to no builds
                    self.missing = max(min(missing, self.missing or np.inf), 0.0)
                if missing <= 0:
                    self._spare = -missing
                    return plan, xc_type
        raise OutOfMemory(self.missing)

    def _plans(self) -> Iterator[Plan]:
        """The most accurate first."""
        for basis in self._bases:
            if not self.has_exchange or self._mol.nelectron < MANY_ELECTRONS:
                yield Plan(basis, 0)
            if self.has_exchange:
                yield Plan(basis, POINTS)
        yield Plan(None, POINTS)
        yield Plan(None, FEWEST_POINTS)

    def _memory(self, plan: Plan, channels: int) -> tuple[float, float]:
        """Bytes held, work arrays included, and bytes at the peak of the set-up."""
        n, held, peak = self._mol.nao, 0.0, 0.0
        if plan.points:
            naux, count = self._bases[LEAN].nao, plan.points * n
            held, peak = HypercontractedIntegrals.memory(n, naux, count, self.has_exchange)
        if plan.basis:
            naux, pairs, holes = self._bases[plan.basis].nao, self._pairs.count, self._holes
            held += 4 * pairs * naux + 8 * naux**2
            work = 16 * naux**2 + 24 * naux * self._pairs.most_of_one_atom * workers(n)
            if not plan.points and holes * n <= HALF_TRANSFORMED * pairs:
                held += 4 * naux * holes * n * min(channels, 2)
            if self.has_exchange and not plan.points:
                count = FittedExchange.most_functions(n, naux)
                held += 4 * count * n * n
                work = max(work, 16 * naux**2 + 4 * max(count * pairs, naux * holes * n))
            peak = max(peak, held + work)
        return held, peak


def _require_own_integrals(mf: Any, overlap: np.ndarray) -> None:
    mol = mf.mol
    own = np.allclose(overlap, mol.intor_symmetric("int1e_ovlp"), rtol=0, atol=1e-9)
    if own and isinstance(stored := private.stored_integrals(mf), np.ndarray):
        own = np.isclose(stored.flat[0], mol.intor("int2e", shls_slice=(0, 1) * 4).flat[0])
    if not own:
        raise NotApplicable("the integrals are not those of the molecule")


def _by_spin(channels: np.ndarray) -> np.ndarray:
    """From charge and spin to multiples of alpha and beta, which have half their rank; or back."""
    if len(channels) == 1:
        return channels
    result = channels.copy()
    result[0], result[1] = HALF_ROOT * (channels[0] + channels[1]), HALF_ROOT * (channels[0] - channels[1])
    return result


def _above(rounding: float, channels: np.ndarray) -> np.ndarray:
    """With zeros in place of the channels that have no larger element."""
    return channels * (abs(channels).max(axis=(1, 2), keepdims=True) > rounding)
