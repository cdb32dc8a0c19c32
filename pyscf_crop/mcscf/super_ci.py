"""The preconditioner: the Hessian of the super-CI method (Roos 1980; Kreplin, Knowles and Werner 2020).

It has the core and virtual orbital energies e, the Fock matrix f, the active density matrix D and the
generalised Fock matrix F. It does not couple these blocks:

    core i to virtual a      4 (e_a - e_i)
    active to virtual a      2 (e_a D - F)
    core i to active         4 f - 2 F - e_i (4 - 2 D)
    active t to active u     2 (D_tt f_uu + D_uu f_tt - F_tt - F_uu)
"""

import numpy as np

from .surface import CASSurface, Wavefunction

# Eh, added to each curvature. The rotation of an almost full or empty active orbital has next to none, so far
# from a solution the floor rises with the gradient.
FLOOR, FLOOR_BY_GRADIENT = 1e-3, 0.2
INTERNAL_FLOOR = 0.05  # the formula for active pairs lacks their two-electron terms, which are of this size


class SuperCI:
    """That Hessian M at a `point`, with the magnitudes of its eigenvalues."""

    def __init__(self, surface: CASSurface, point: Wavefunction) -> None:
        self._allowed, self._core, self._virtual = (
            surface.allowed,
            slice(surface.ncore),
            slice(surface.nocc, None),
        )
        active = self._active = slice(surface.ncore, surface.nocc)
        fock, dm1 = point.mo.T @ surface.fock @ point.mo, point.ci.dm1
        core_levels, self._core_vectors = np.linalg.eigh(point.general[self._core, self._core] / 2)
        levels, self._virtual_vectors = np.linalg.eigh(fock[self._virtual, self._virtual])
        general, own = (
            (point.general[active, active] + point.general[active, active].T) / 2,
            fock[active, active],
        )
        self._floor = FLOOR + FLOOR_BY_GRADIENT * min(point.norm, 0.5)
        self._core_virtual = 4 * (levels[:, None] - core_levels)
        self._active_virtual = np.linalg.eigh(2 * (levels[:, None, None] * dm1 - general))
        holes = 4 * np.eye(len(dm1)) - 2 * dm1
        self._core_active = np.linalg.eigh(4 * own - 2 * general - core_levels[:, None, None] * holes)
        internal = 2 * (np.outer(dm1.diagonal(), own.diagonal()) - general.diagonal())
        self._internal = abs(internal + internal.T) + INTERNAL_FLOOR

    def __call__(self, x: np.ndarray, power: float = -1.0) -> np.ndarray:
        """M to this `power`, times the rotation `x`."""

        def raised(curvatures: np.ndarray) -> np.ndarray:
            return (abs(curvatures) + self._floor) ** power

        def by_blocks(blocks: tuple[np.ndarray, np.ndarray], rows: np.ndarray) -> np.ndarray:
            values, vectors = blocks
            return np.einsum("atm,am->at", vectors, raised(values) * np.einsum("atm,at->am", vectors, rows))

        core, active, virtual = self._core, self._active, self._virtual
        c, v, y = self._core_vectors, self._virtual_vectors, np.zeros_like(x)
        y[virtual, core] = v @ (raised(self._core_virtual) * (v.T @ x[virtual, core] @ c)) @ c.T
        y[virtual, active] = v @ by_blocks(self._active_virtual, v.T @ x[virtual, active])
        y[active, core] = (c @ by_blocks(self._core_active, (x[active, core] @ c).T)).T
        y[active, active] = raised(self._internal) * x[active, active]
        return y * self._allowed
