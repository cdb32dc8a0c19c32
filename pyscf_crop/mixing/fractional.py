"""Mixing when the occupations are fractional, as under smearing.

The commutator cannot see charge move between partly filled levels, so the residual here is
R = F_out - F_in, where F_in gave the density and F_out is built from it. The next input is Pulay's

    F_in = sum_i w_i (F_in_i + length * R_i).

The right length is about 1 / the dielectric constant, so it is halved when the residual grows.
"""

from dataclasses import replace

import numpy as np

from .system import Point, System

SHORTEST = 0.01  # about 1 / the dielectric constant of a thick metal slab
LONGER = 1.3  # under 2, so that a step that is too long is not regained at once


def with_source(system: System, point: Point, source: np.ndarray) -> Point:
    """`point`, whose density came from diagonalising `source`, with R as its residual."""
    return replace(point, residual=system.fock_error(point.fock - source))


def damped(system: System, point: Point, length: float) -> Point:
    """`point`, with F_in + length * R to be diagonalised."""
    return replace(point, effective=point.fock - (1 - length) * system.from_orthonormal(point.residual))


def next_length(length: float, norm: float, earlier: list[float]) -> float:
    """After a residual of this `norm`, which follows the `earlier` ones."""
    return max(length / 2, SHORTEST) if norm > 2 * min(earlier, default=np.inf) else min(LONGER * length, 1.0)
