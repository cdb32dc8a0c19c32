"""The numbers that the paper states, beside those measured."""

from typing import NamedTuple

import numpy as np

from ..events import Status
from . import problems
from .problems import Example


class Claim(NamedTuple):
    example: Example
    method: str
    depth: int | None
    paper: str


def label(method: str, depth: int | None) -> str:
    return method if method == "picard" else f"{method}({'full' if depth is None else depth})"


def claims(spd: Example) -> list[Claim]:
    tri, seven = problems.tridiagonal(), problems.seven_diagonal()
    linear, small = problems.dominant_linear(), problems.small_nonlinear()
    bratu, delay = problems.bratu(), problems.delay()
    return [
        Claim(tri, "crop", None, "as GMRES"),
        Claim(tri, "crop", 2, "as full CROP"),
        Claim(seven, "crop", None, "as GMRES"),
        Claim(seven, "crop", 4, "like full CROP"),
        Claim(linear, "crop", None, "18 steps, real residual 6.28e-08"),
        Claim(linear, "crop", 2, "19 steps, real residual 9.56e-11"),
        Claim(linear, "crop", 1, "32 steps, real residual 5.19e-11"),
        Claim(linear, "crop-anderson", 2, "21 steps"),
        Claim(small, "crop", None, "breaks down at step 2"),
        Claim(small, "crop", 2, "breaks down at step 2"),
        Claim(small, "rcrop", 1, "4 steps"),
        Claim(small, "rcrop", 2, "4 steps"),
        Claim(small, "anderson", 2, "9 steps"),
        Claim(small, "anderson", 1, "32 steps"),
        Claim(small, "picard", 0, "figure only"),
        Claim(bratu, "crop", 2, "figure only"),
        Claim(bratu, "rcrop", 2, "almost as CROP"),
        Claim(bratu, "nltgcr", 1, "figure only"),
        Claim(delay, "crop", None, "breaks down at step 4"),
        Claim(delay, "rcrop", 5, "converges"),
        Claim(delay, "rcrop", 3, "converges"),
        Claim(delay, "rcrop-anderson", 5, "converges"),
        Claim(spd, "crop", 2, "best depth (on cfd1)"),
        Claim(spd, "crop", 1, "figure only"),
    ]


def table(spd: Example) -> str:
    row = "{:<25} {:<18} {:<33} {}".format
    lines = [row("problem", "method", "paper", "measured")]
    for claim in claims(spd):
        result = claim.example.solve(claim.method, claim.depth)
        measured = f"{result.nit} steps, real residual {np.linalg.norm(result.fun):.2e}"
        measured += "" if result.status is Status.CONVERGED else f", {result.status.name.lower()}"
        lines.append(row(claim.example.title, label(claim.method, claim.depth), claim.paper, measured))
    return "\n".join(lines)
