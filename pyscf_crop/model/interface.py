"""What the response model needs from each kind of system."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from pyscf import scf

from ..compat import private

WIDE_GAP = 0.1  # Eh, without exact exchange
# Eh. Exact exchange widens the gap, but not the Hessian, by its share of the two orbitals' Coulomb integral.
COULOMB = 0.35


class NotApplicable(Exception):
    """The model cannot serve this calculation. The message says why."""


class OutOfMemory(NotApplicable):
    """The model does not fit. It would with `missing` more bytes."""

    def __init__(self, missing: float) -> None:
        super().__init__("it does not fit in max_memory")
        self.missing = missing


class Interaction(Protocol):
    """A cheap electron-electron interaction, in spatial orbitals.

    Its matrices have the axes (channel, k-point, row, column). The channels of a density are the charge
    and then none, one (z) or three (z, x, y) components of the spin.

    Attributes
    ----------
    accuracy : float
        Roughly the share of a residual that it cannot remove.
    dependent : float
        The eigenvalue of the overlap below which its single precision cannot resolve a direction.
    missing : float
        The further bytes that would let it keep a term that it had to leave out, or 0.
    rough : list of str
        The terms that it leaves out, or has only roughly.
    extra : list of str
        The terms of `Terms.named` that it has.
    """

    accuracy: float
    dependent: float
    missing: float
    rough: list[str]
    extra: list[str]
    description: str
    has_exchange: bool

    @property
    def nbytes(self) -> int: ...

    def set_reference(self, dm: np.ndarray) -> None:
        """The density that `local` measures changes from."""

    def local(self, change: np.ndarray) -> np.ndarray:
        """The change of the Coulomb and exchange-correlation potentials, channel by channel."""

    def exchange(self, change: np.ndarray) -> np.ndarray:
        """The change of the exact exchange, times its share in the method, channel by channel."""


@dataclass(frozen=True)
class Budget:
    """Bytes that an `Interaction` may hold during the run, and at the peak of its set-up."""

    held: float
    peak: float


@dataclass(frozen=True)
class Method:
    """Exact exchange is ``short / r`` at short range and ``long / r`` beyond ``1 / omega``."""

    omega: float = 0.0
    long: float = 1.0
    short: float = 1.0
    xc_type: str | None = None  # "LDA", "GGA" or "MGGA", if there is a semilocal functional

    @classmethod
    def of(cls, mf: Any) -> "Method":
        if not isinstance(mf, scf.hf.KohnShamDFT):
            return cls()
        omega, long, short = private.numint(mf).rsh_and_hybrid_coeff(mf.xc, spin=mf.mol.spin)
        xc_type = private.xc_type(mf)
        return cls(abs(omega), long, short, xc_type if xc_type in ("LDA", "GGA", "MGGA") else None)

    @property
    def has_exchange(self) -> bool:
        return bool(self.short or (self.omega and self.long))

    @property
    def exact_exchange(self) -> float:
        """Its largest share, at any range."""
        return max(self.short, self.long * bool(self.omega))

    @property
    def wide_gap(self) -> float:
        """The HOMO-LUMO gap from which the state of a closed shell gives no cause for doubt."""
        return WIDE_GAP + COULOMB * self.exact_exchange
