"""Small fitting bases for the response model, for any element.

They need only fit how the *valence* density changes, so they are far smaller than a basis made for
energies. Each angular momentum gets an even-tempered ladder of exponents, placed by the size that
Slater's screening rules give the atom's two outermost shells.
"""

from functools import cache
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from pyscf import df, gto
from pyscf.data import elements

EFFECTIVE_N = (1.0, 2.0, 3.0, 3.7, 4.0, 4.2, 4.3)  # Slater's n*; the last continues his series
NOBLE_GASES = (2, 10, 18, 36, 54, 86)
F_PRODUCTS = (2.5, 8.0)  # in units of 1/<r^2>; they bracket 4.5, where r^6 exp(-a r^2) has that radius
RATIO = 3.2  # between neighbours on a ladder


class Tier(NamedTuple):
    """Where the ladders for l = 0, 1, ... start and end, in units of a shell's 1/<r^2>.

    The numbers are rounded from a fit to the orbital response of molecules that are in no benchmark
    suite (docs/method.md).
    """

    name: str
    accuracy: float  # roughly the share of a residual that the model cannot remove
    points: int  # of the hypercontraction, for each basis function
    hydrogen: tuple[tuple[float, float], ...]  # H and He, on the scale of their one shell
    valence: tuple[tuple[float, float], ...]  # all others, on the scale of the outermost shell
    semicore: tuple[float, ...]  # from Na on, the ladders reach this far on the next shell's scale,
    metal: tuple[float, ...]  # or this far if that shell is chemically active: s, d and f blocks from K on


RICH = Tier(
    "rich",
    0.003,
    10,
    ((1, 8), (1.5, 5)),
    ((0.3, 20), (0.4, 4), (1, 6), (2.4, 2.4)),
    (2, 1, 1),
    (10, 5, 10, 3, 5),
)
LEAN = Tier(
    "lean", 0.01, 8, ((1.2, 4.2), (3, 3)), ((0.6, 20), (0.9, 2.7), (1.1, 4.3)), (), (2, 0.5, 3, 0.5, 1.2)
)
TINY = Tier("tiny", 0.03, 6, ((1.2, 3.8),), ((0.55, 1.7), (2, 2), (2.5, 2.5)), (), (2, 0.5, 2))
TIERS = (RICH, LEAN, TINY)


def auxiliary_molecule(mol: Any, tier: Tier) -> Any:
    """The fitting basis of `mol`. A ghost atom is fitted as its element, a bare centre as hydrogen."""
    basis = {}
    for atom in range(mol.natm):
        element = mol.atom_pure_symbol(atom).split("-")[-1]
        basis[mol.atom_symbol(atom)] = shells(gto.charge(element) or 1, tier)
    quiet = mol.copy(deep=False)
    quiet.verbose = 0
    return df.addons.make_auxmol(quiet, basis)


@cache  # a trajectory asks at every geometry
def shells(z: int, tier: Tier) -> list[list[Any]]:
    period = 1 + int(np.searchsorted(NOBLE_GASES, z))
    filling = np.zeros((9, 4))  # electrons by n and l
    for momentum, total in enumerate(elements.CONFIGURATION[z]):
        room = 4 * momentum + 2
        filling[momentum + 1 :, momentum] = np.clip(total - room * np.arange(8 - momentum), 0, room)

    outer = _inverse_square_radius(filling, period)
    ranges = [(low * outer, high * outer) for low, high in (tier.hydrogen if period == 1 else tier.valence)]
    if period > 2:
        inner = _inverse_square_radius(filling, period - 1)
        reaches = tier.metal if period > 3 and not filling[period, 1] else tier.semicore
        start = (inner / 2, 0.0)  # of a ladder that the outermost shell does not need
        ranges = [
            ((known or start)[0], max((known or start)[1], (reach or 0) * inner))
            for known, reach in zip_longest(ranges, reaches)
        ]
    ladders = [_ladder(*ends) for ends in ranges]
    if (
        57 <= z <= 70 or 89 <= z <= 102
    ):  # without these, the model cannot tell a full f level from an empty one
        ladders += [[] for _ in range(7 - len(ladders))]
        exponents = [factor * _f_shell_scale(filling, period - 2) for factor in F_PRODUCTS]
        for ladder in ladders[::2]:
            ladder += [a for a in exponents if a > 1.5 * max(ladder, default=0)]
    return [[momentum, [a, 1.0]] for momentum, ladder in enumerate(ladders) for a in ladder]


def _f_shell_scale(filling: np.ndarray, n: int) -> float:
    """1/<r^2> of the nf orbitals, by Slater's rules."""
    return _slater(filling, filling[:n].sum() + filling[n, :3].sum() + 0.35 * max(filling[n, 3] - 1, 0), n)


def _inverse_square_radius(filling: np.ndarray, n: int) -> float:
    """1/<r^2> of the ns and np orbitals, by Slater's rules."""
    screening = 0.35 * max(filling[n, :2].sum() - 1, 0) + 0.85 * filling[n - 1].sum() + filling[: n - 1].sum()
    return _slater(filling, screening, n)


def _slater(filling: np.ndarray, screening: float, n: int) -> float:
    star = EFFECTIVE_N[n - 1]
    return float(4 * ((filling.sum() - screening) / star) ** 2 / ((2 * star + 1) * (2 * star + 2)))


def _ladder(low: float, high: float) -> list[float]:
    steps = round(np.log(high / low) / np.log(RATIO))
    return np.geomspace(low, high, steps + 1).tolist() if steps > 0 else [float(np.sqrt(low * high))]
