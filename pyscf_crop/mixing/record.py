"""What a mixer did in each cycle of a run."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np


class Event(Enum):
    """Why the safeguard acted in a cycle. The value is what the record says."""

    ENERGY_ROSE = "energy rose"
    STAGNATION = "stagnation"
    BUILD_CHANGED = "Fock build changed"
    CONTROL_PARTED = "control residual parted"
    STATE_TAKEN = "lower state taken"
    STATE_REFUSED = "other state refused"


IN_WORDS = {
    Event.ENERGY_ROSE.value: "the energy rose, so it went back to the lowest point",
    Event.STAGNATION.value: "progress has stalled",
    Event.BUILD_CHANGED.value: "the energy no longer fits the earlier Fock matrices, so it forgot them",
    Event.CONTROL_PARTED.value: "",  # this changes only what the history keeps
    Event.STATE_TAKEN.value: "this state should end lower than the last, so it stays here",
    Event.STATE_REFUSED.value: "this state would end no lower than the last, so it went back",
    "far": "",  # these two are the reasons of VectorCROPDIIS
    "residual jumped": "the residual has jumped, so it forgot the earlier vectors",
}


@dataclass(frozen=True)
class Cycle:
    """One call of a mixer's ``update``, as kept in its ``record``.

    Attributes
    ----------
    energy : float
        Total energy of the density that came in, in Eh. It is NaN outside PySCF's SCF loop.
    gradient : float
        Norm of the orbital gradient at that density, as PySCF logs it. It is NaN for a vector.
    action : str
        How the next orbitals were found, in words.
    kind : str
        What the history gained. It is the mixed point for "crop" and "rcrop", and the one that came in for
        "anderson". "plain" means that nothing was mixed.
    residual_norm : float
        Norm of the residual that came in: FDS - SDF or, under smearing, F_out - F_in.
    control_norm : float
        Norm of the weighted sum of the residuals, which the paper calls the control residual.
    real_norm : float
        Norm of the mixed point's own residual, or NaN where it is not known. In DFT it is exact only for
        "rcrop".
    weights : ndarray
        Mixing weights, with the oldest entry first and the point that came in last.
    safeguard : str
        Why the safeguard acted, or "" if it did not. In an SCF run the reasons are "energy rose",
        "stagnation", "Fock build changed", "lower state taken", "other state refused" and "control residual
        parted". The last means that `control_norm` no longer describes the mixed point.
    model_steps : int
        Evaluations of the response model.
    fock_builds : int
        Fock builds that the mixer made itself, in rCROP or to confirm a warning.
    """

    kind: str
    residual_norm: float
    control_norm: float
    real_norm: float
    weights: np.ndarray
    safeguard: str = ""
    model_steps: int = 0
    fock_builds: int = 0
    energy: float = np.nan
    gradient: float = np.nan
    action: str = ""

    @classmethod
    def plain(cls, norm: float, count: int = 1, safeguard: str = "") -> "Cycle":
        """No mixing: the last of `count` points, with a residual of this `norm`, is taken as it is."""
        return cls("plain", norm, norm, norm, np.eye(count)[-1], safeguard)

    @property
    def story(self) -> str:
        """What went wrong, if anything, and what was done next."""
        parts = [IN_WORDS.get(reason, reason) for reason in self.safeguard.split(", ")]
        action = self.action or self._mixing
        if self.model_steps:
            action += f" ({self.model_steps} model step{'s' * (self.model_steps > 1)})"
        return "; ".join(filter(None, [*parts, action]))

    @property
    def _mixing(self) -> str:
        if self.kind == "plain":
            return "took a plain step, without mixing"
        if self.kind == "restored":
            return "went on from the restart file"
        method = {"crop": "CROP", "rcrop": "rCROP", "anderson": "DIIS"}[self.kind]
        return f"mixed {len(self.weights)} iterates by {method}"

    def __str__(self) -> str:
        if np.isnan(self.gradient):
            return f"residual {self.residual_norm:.2e}; {self.story}"
        return f"orbital gradient {self.gradient:.2e}; {self.story}"


class Record(list[Cycle]):
    """The cycles of a mixer's last run, as a list. It prints as a table, and `plot` draws it.

    Attributes
    ----------
    last : tuple of float, or None
        The energy and the orbital gradient at the last real Fock build of an SCF run. PySCF does not pass
        that build to the mixer, so it is no entry of the list.
    state_changed : bool
        Whether a run that continued an earlier one, as each of a scanner's does, has ended in another state.
    """

    state_changed = False

    def __init__(self, cycles: Iterable[Cycle] = ()) -> None:
        super().__init__(cycles)
        self.last: tuple[float, float] | None = None

    def __repr__(self) -> str:
        if not self:
            return "[]"
        lines = [f"{'':>3}  {'energy/Eh':>16}  {self._measure:>16}  what was done next"]
        for number, (energy, size, story) in enumerate(self._rows(), 1):
            shown = f"{energy:.8f}" if np.isfinite(energy) else "-"
            norm = f"{size:.1e}" if np.isfinite(size) else "-"
            lines.append(f"{number:>3}  {shown:>16}  {norm:>16}  {story}".rstrip())
        return "\n".join(lines)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        """A notebook would otherwise show it as a list."""
        printer.text(repr(self))

    def plot(self, axes: Any = None) -> Any:
        """Draw the orbital gradient in each row of the table, and the energy's distance from the last one.

        Parameters
        ----------
        axes : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            ``record.plot().figure.savefig("run.png")`` saves the picture.

        Raises
        ------
        ImportError
            If matplotlib is not installed.
        ValueError
            If the record is empty.
        """
        try:
            from matplotlib import pyplot, ticker
        except ImportError as error:
            raise ImportError(
                "Plotting a record needs matplotlib, which the extra 'plot' installs"
            ) from error
        if not self:
            raise ValueError("The record is empty, since no run has called this mixer")
        if axes is None:
            axes = pyplot.subplots(layout="constrained")[1]
        energies, sizes = np.array([row[:2] for row in self._rows()]).T
        rows, distances = np.arange(1, len(sizes) + 1), abs(energies - energies[-1])
        axes.semilogy(rows, sizes, "o-", label=self._measure)
        if (is_shown := distances > 0).any():
            axes.semilogy(rows[is_shown], distances[is_shown], "s--", label="|E - last E| / Eh")
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes.legend()
        return axes

    @property
    def _measure(self) -> str:
        return (
            "residual"
            if self.last is None and all(np.isnan(c.gradient) for c in self)
            else "orbital gradient"
        )

    def _rows(self) -> list[tuple[float, float, str]]:
        rows = [
            (cycle.energy, cycle.residual_norm if np.isnan(cycle.gradient) else cycle.gradient, cycle.story)
            for cycle in self
        ]
        return rows if self.last is None else [*rows, (*self.last, "")]
