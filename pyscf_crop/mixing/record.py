"""What a mixer did in one cycle."""

from dataclasses import dataclass
from enum import Enum

import numpy as np


class Event(Enum):
    """Why the safeguard acted in a cycle. The value is what the record says."""

    ENERGY_ROSE = "energy rose"
    STAGNATION = "stagnation"
    BUILD_CHANGED = "Fock build changed"
    CONTROL_PARTED = "control residual parted"
    STATE_TAKEN = "lower state taken"
    STATE_REFUSED = "other state refused"


@dataclass(frozen=True)
class Cycle:
    """One call of a mixer's ``update``, as kept in its ``record``.

    Attributes
    ----------
    kind : str
        What was done; docs/scf.md lists the kinds.
    residual_norm : float
        Norm of the real residual of the point that came in.
    control_norm : float
        Norm of the mixed (control) residual.
    real_norm : float
        Norm of the mixed point's own residual, or NaN where it is not known.
    weights : ndarray
        Mixing weights, oldest entry first.
    safeguard : str
        Why the safeguard acted, or "" if it did not.
    model_steps : int
        Iterations of the response model; 0 if it was not used.
    fock_builds : int
        Fock builds that the mixer made itself.
    """

    kind: str
    residual_norm: float
    control_norm: float
    real_norm: float
    weights: np.ndarray
    safeguard: str = ""
    model_steps: int = 0
    fock_builds: int = 0

    @classmethod
    def plain(cls, norm: float, count: int = 1, safeguard: str = "") -> "Cycle":
        """No mixing: the last of `count` points, with a residual of this `norm`, is taken as it is."""
        return cls("plain", norm, norm, norm, np.eye(count)[-1], safeguard)

    def __str__(self) -> str:
        text = f"{self.kind}  |r|= {self.residual_norm:.3g}  control= {self.control_norm:.3g}"
        text += f"  real= {self.real_norm:.3g}" if np.isfinite(self.real_norm) else ""
        text += f"  safeguard: {self.safeguard}" if self.safeguard else ""
        return text + (f"  model steps= {self.model_steps}" if self.model_steps else "")
