"""One excited root, followed by its character and not by its number.

The orbitals that suit an excited state lower it and raise the others, so it can fall below one of them. A
solver that keeps the number then swings between the two for ever.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.mcscf import addons

from ..compat import private

SAME_ROOT = np.sqrt(0.5)  # an overlap that only one root can exceed
DEGENERATE = 1e-6  # Eh; a mixture of such roots has a residual far below the CI's usual tolerance


@dataclass(frozen=True)
class RootVectors:
    """The `vectors` by rising energy, and the `number` of the one that is followed."""

    vectors: list[np.ndarray]
    number: int


class FollowedRoot:
    """For ``state_specific_``, or for weights such as (0, 0, 1). `asked` is the number that the user gave."""

    def __init__(self, mc: Any, mixin: type, asked: int, start: Any, most: int) -> None:
        self._mc, self._mixin, self.asked, self._start, self._most = mc, mixin, asked, start, most

    @classmethod
    def of(cls, mc: Any, ci0: Any, determinants: int) -> "FollowedRoot | None":
        solver = mc.fcisolver
        if isinstance(solver, addons.StateSpecificFCISolver) and solver.state:
            start = private.kept_roots(solver) or ci0
            return cls(mc, addons.StateSpecificFCISolver, solver.state, start, determinants)
        if isinstance(solver, addons.StateAverageFCISolver) and not hasattr(solver, "fcisolvers"):
            weighted = np.flatnonzero(solver.weights)
            if len(weighted) == 1 and weighted[0]:
                return cls(mc, addons.StateAverageFCISolver, int(weighted[0]), ci0, determinants)
        return None

    def solve(
        self, h1: np.ndarray, eri: np.ndarray, last: RootVectors | None, options: dict[str, Any]
    ) -> tuple[float, Any, RootVectors]:
        """The energy and the vectors as the user's solver would return them, if the root had kept its
        number."""
        mc, solver = self._mc, self._mc.fcisolver
        start = self._start if last is None else last.vectors
        has_start = isinstance(start, list | tuple) and len(start) > self.asked
        wanted = last.vectors[last.number] if last else start[self.asked] if has_start else None
        # One more root than is needed shows whether the followed one has risen.
        count = max(solver.nroots, min(2 + (last.number if last else self.asked), self._most))
        energies, vectors = super(self._mixin, solver).kernel(  # type: ignore[arg-type]
            h1, eri, mc.ncas, mc.nelecas, ci0=start, nroots=count, wfnsym=solver.wfnsym, **options
        )
        number, self._most = self.asked, self._most if len(vectors) == count else len(vectors)
        if wanted is not None:
            overlaps = [abs(np.vdot(wanted, vector)) for vector in vectors]
            if last is not None or max(overlaps) > SAME_ROOT:  # a given start may belong to other orbitals
                number = int(np.argmax(overlaps))
                energies, vectors = _aligned(np.array(energies), list(vectors), number, wanted)
        order = [other for other in range(len(vectors)) if other != number]
        order.insert(self.asked, number)
        ordered = [vectors[index] for index in order[: solver.nroots]]
        if self._mixin is addons.StateSpecificFCISolver:
            private.keep_roots(solver, ordered)
            return energies[number], vectors[number], RootVectors(list(vectors), number)
        solver.e_states = np.asarray(energies)[order[: solver.nroots]]
        return energies[number] * solver.weights[self.asked], ordered, RootVectors(list(vectors), number)


def _aligned(
    energies: np.ndarray, vectors: list[Any], number: int, wanted: np.ndarray
) -> tuple[np.ndarray, list[Any]]:
    """Mix the roots that are degenerate with this `number`, so that it is the nearest to the `wanted`
    vector."""
    group = [
        number,
        *(i for i, e in enumerate(energies) if i != number and abs(e - energies[number]) < DEGENERATE),
    ]
    members = [vectors[i] for i in group]
    mixing = np.linalg.qr([[np.vdot(member, wanted)] for member in members], mode="complete")[0]
    for index, weights in zip(group, mixing.T, strict=True):
        vectors[index] = sum(weight * member for weight, member in zip(weights, members, strict=True))
    energies[group] = energies[group] @ mixing**2
    return energies, vectors
