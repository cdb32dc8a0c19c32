"""What the algorithms of one run work with."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...mixing.history import History
from ...mixing.progress import Progress
from ...mixing.system import System
from .model_keeper import ModelKeeper

Variant = Literal["anderson", "crop", "crop-anderson", "rcrop"]


@dataclass
class Findings:
    """What the search for states has learnt, in the model."""

    is_examined: bool = False  # it has looked for a way down from the state that it chose
    gap: float | None = None  # from the lowest state to the next, if it has hopped
    artefact: np.ndarray | None = None  # the density of a lower state that rule 3 has refused


@dataclass(frozen=True)
class Workspace:
    """The parts of a run that outlast a change of algorithm. It is `guarded` if the safeguard is on."""

    system: System
    history: History
    variant: Variant
    guarded: bool
    progress: Progress
    keeper: ModelKeeper
    findings: Findings

    def has_stalled(self, norm: float, gain: float = 0.0) -> bool:
        """Note a point as `Progress` does. After a stall, the history and the model are given up."""
        has_stalled = self.progress.has_stalled(norm, gain)
        if has_stalled:
            self.history.clear()
            if self.keeper.model:
                self.keeper.drop("the run has stalled with it")
        return has_stalled
