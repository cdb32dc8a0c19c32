"""What several studies need: molecules, random choices, a calculation's warnings, and their output."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from statistics import median
from typing import Any

import numpy as np
from pyscf import gto, lib

BENT_WATER = "O 0 0 0; H 0 .757 .587; H 0 -.8 .6"  # without a symmetry that could hide an error


def molecule(atom: str = BENT_WATER, *, basis: str, **options: Any) -> Any:
    return gto.M(atom=atom, basis=basis, verbose=0, **options)


def stretched(geometry: str, factor: float) -> list[tuple[str, np.ndarray]]:
    """The atoms of "symbol x y z; ...", with every distance multiplied by the `factor`."""
    return [(symbol, factor * np.array(xyz, float)) for symbol, *xyz in map(str.split, geometry.split(";"))]


def picker(rng: np.random.Generator) -> Callable[..., Any]:
    """A function that returns one of its arguments, at random."""
    return lambda *options: options[rng.integers(len(options))]


@contextmanager
def warnings_of(owner: Any) -> Iterator[io.StringIO]:
    """Collect the warnings that this PySCF object or mixer logs. PySCF would repeat each on stderr."""
    owner.verbose, owner.stdout = lib.logger.WARN, io.StringIO()
    with redirect_stderr(io.StringIO()):
        yield owner.stdout


def print_row(*cells: Any) -> None:
    print(*cells, sep=" | ", flush=True)


def ratios_to_pyscf(costs: dict[str, Any]) -> tuple[float, float]:
    """Of the real products and of the time, from the costs of the solvers "ours" and "pyscf"."""
    return costs["ours"].products / costs["pyscf"].products, costs["ours"].seconds / costs["pyscf"].seconds


def typical(ratios: Sequence[tuple[float, float]]) -> str:
    """A summary of several `ratios_to_pyscf`."""
    products, seconds = zip(*ratios, strict=True)
    medians = f"products {median(products):.3f}, time {median(seconds):.3f}"
    return f"median ratios: {medians}, at most {max(seconds):.2f}"


def new_figure(width: float, height: float) -> Any:
    """matplotlib is optional, so it is imported only here."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")
