"""Predicts the density at a new geometry from those at the last few.

The new overlap matrix is fitted as an affine sum of the earlier ones, S = sum_i w_i S_i. The same sum of
their densities in the Löwdin basis, P_i = S_i^1/2 D_i S_i^1/2, is then given the last one's occupations.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...linalg.powers import power
from ...mixing.system import SAME_STATE, adjoint

DEPTH = 8  # geometries; at 0.5 fs a step, more gain nothing
LARGE_STEP = 0.3  # change of an overlap element: an atom has moved by about its own size
LARGEST_WEIGHTS = 100.0  # their sum of magnitudes multiplies the noise of the earlier densities
RIDGES = (
    1e-10,
    1e-7,
    1e-4,
    1e-2,
)  # tried in turn, relative to the squared step, until the weights are that small
# The most by which a guess may differ from the last solution, as a share of an orbital. Where a symmetry
# begins to break, the density changes as a square root, and a longer extrapolation can end in another state.
FURTHEST = 0.1
NAMED_ATOMS = 6  # a message gives the positions of so many
DEPENDENT = 1e-7  # eigenvalue of the overlap below which its inverse root is not to be used


@dataclass(frozen=True)
class Trajectory:
    """Converged points, oldest first. It is never changed, so copies of a scanner may share it.

    `jump` is the share of an orbital that changed abruptly on the way to the newest, or 0.
    """

    label: Any = None
    overlaps: tuple[np.ndarray, ...] = ()
    densities: tuple[np.ndarray, ...] = ()
    jump: float = 0.0

    def extended(self, label: Any, overlap: np.ndarray, dm: np.ndarray, depth: int = DEPTH) -> "Trajectory":
        """With this point. The earlier ones go if it is of another molecule or state, or far away."""
        density = (root := power(overlap, 0.5)) @ dm @ root
        kept, jump, has_two_spins = 0, 0.0, dm.ndim > overlap.ndim
        if self._is_near(label, overlap) and density.shape == self.densities[-1].shape:
            change, full = (abs(np.linalg.eigvalsh(m)).max() for m in (density - self.densities[-1], density))
            if has_two_spins:  # where a bond's spins part, they change in opposite senses
                spin_change = np.subtract(*(density - self.densities[-1]))
                change = max(change, abs(np.linalg.eigvalsh(spin_change)).max())
            kept = (depth - 1) * bool(change < SAME_STATE * full)
            # In a smooth change, the orbitals turn by about as much as the basis functions do.
            smooth = SAME_STATE + 2 * abs(overlap - self.overlaps[-1]).max()
            jump = change / full if change > smooth * full else 0.0
        start = max(len(self.overlaps) - kept, 0)
        return Trajectory(label, (*self.overlaps[start:], overlap), (*self.densities[start:], density), jump)

    def has_followed(self, label: Any, overlap: np.ndarray, dm: np.ndarray) -> bool:
        """Whether this point is near the last one, and in the same state."""
        return self._is_near(label, overlap) and not self.extended(label, overlap, dm).jump

    def predict(self, label: Any, overlap: np.ndarray, fractional: bool) -> np.ndarray | None:
        """The density for this `overlap`, or None if the earlier points say nothing of it."""
        if not self._is_near(label, overlap) or np.linalg.eigvalsh(overlap).min() < DEPENDENT:
            return None
        last = self.densities[-1]
        density = last + sum(
            w * (p - last) for w, p in zip(self._weights(overlap), self.densities, strict=False)
        )
        if abs(np.linalg.eigvalsh(density - last)).max() > FURTHEST * np.linalg.eigvalsh(last).max():
            density = last
        if not fractional:
            vectors = np.linalg.eigh(density)[1]
            density = (vectors * np.linalg.eigvalsh(last)[..., None, :]) @ adjoint(vectors)
        return (root := power(overlap, -0.5)) @ density @ root

    def _is_near(self, label: Any, overlap: np.ndarray) -> bool:
        if not self.overlaps or label != self.label or overlap.shape != self.overlaps[-1].shape:
            return False
        return bool(abs(overlap - self.overlaps[-1]).max() < LARGE_STEP)

    def _weights(self, overlap: np.ndarray) -> np.ndarray:
        """For all points but the last; none if they explain too little of an irregular step."""
        *earlier, last = (np.concatenate([s.real, s.imag], axis=None) for s in self.overlaps)
        step = np.concatenate([overlap.real, overlap.imag], axis=None) - last
        if not earlier or not (size := step @ step):
            return np.zeros(0)
        changes = np.array(earlier) - last
        gram, projections = changes @ changes.T, changes @ step
        for ridge in RIDGES:
            weights = np.linalg.lstsq(gram + ridge * size * np.eye(len(gram)), projections, rcond=None)[0]
            if abs(weights).sum() <= LARGEST_WEIGHTS:
                return weights
        return np.zeros(0)


def jump_message(mol: Any, number: int, jump: float, may_search: bool) -> str:
    """For a scanner's geometry with this `number`. It `may_search` more widely than it does."""
    atoms = zip(mol.elements[:NAMED_ATOMS], mol.atom_coords("Angstrom"), strict=False)
    geometry = "; ".join(f"{symbol} {x:.3f} {y:.3f} {z:.3f}" for symbol, (x, y, z) in atoms)
    geometry += "; ..." if mol.natm > NAMED_ATOMS else ""
    advice = "Scan the other way too, or try lowest=True." if may_search else "Scan the other way too."
    return (
        f"The state has jumped at geometry {number} ({geometry}): {jump:.2f} of an occupied orbital or of "
        "its spin differs from that at the last one, which is near. The energy curve or its gradient is not "
        f"smooth here. {advice}"
    )


def label_of(mf: Any, mol: Any) -> Any:
    """What must be equal for two geometries to belong to one trajectory."""
    return mol.elements, mol.ao_loc.tolist(), mol.nelectron, mol.spin, getattr(mf, "xc", None)
