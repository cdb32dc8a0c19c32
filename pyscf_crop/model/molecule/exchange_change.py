"""How the exact exchange changes with the density, by the quicker of two routes.

The cost of fitted exchange grows with the rank of the density. A density has the rank of its occupied
orbitals, and a change of it twice that. So a large change is quicker as K(D) - K(D0), with K(D0) computed
once. In single precision that difference would lose a small change. A small change is therefore computed
directly, as K(D - D0).
"""

import numpy as np

from ...support.threads import product
from .fitted import FittedExchange
from .hypercontracted import HypercontractedIntegrals

# The rounding of K(D) is about 1e-7 / sqrt(s), for the lowest eigenvalue s of the overlap. A change of the
# occupations whose norm exceeds LARGE / sqrt(s) is then known to 1e-4, which is below the fitting error.
LARGE = 1e-3


class ExchangeChange:
    """For one real `reference` density D0."""

    def __init__(
        self,
        integrals: FittedExchange | HypercontractedIntegrals,
        reference: np.ndarray,
        overlap: np.ndarray,
        least_overlap: float,
    ) -> None:
        self._integrals, self._reference, self._overlap = integrals, reference, overlap
        self._large = LARGE / np.sqrt(least_overlap)
        self._at_reference: np.ndarray | None = None

    def __call__(self, change: np.ndarray) -> np.ndarray:
        """K(D0 + `change`) - K(D0)."""
        if not change.any():
            return np.zeros_like(change)
        integrals = self._integrals
        if isinstance(integrals, FittedExchange) and self._is_large(change):
            if self._at_reference is None:
                self._at_reference = integrals.of_density(self._reference)
            whole = None if self._at_reference is None else integrals.of_density(self._reference + change)
            if whole is not None:
                return whole - self._at_reference
        return integrals.exchange(change, 1)

    def _is_large(self, change: np.ndarray) -> bool:
        filling = product(change, self._overlap)
        return bool(np.vdot(filling, filling.T) > self._large**2)
