"""The paper's figures. Needs matplotlib."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse.linalg
from matplotlib.figure import Figure

from . import problems
from .problems import Example
from .table import label

COLOURS = {"picard": "C7", "anderson": "C0", "crop": "C3", "crop-anderson": "C2", "nltgcr": "C4"}
STARTS = 400  # random starts of the 2x2 problem
CONTROL, REAL = ("anderson", "crop", "crop-anderson"), ("anderson", "rcrop", "rcrop-anderson")
DEPTH_ONE = ("picard", "anderson", "crop", "crop-anderson")


def figures(spd: Example) -> Iterator[tuple[str, Figure]]:
    depths: tuple[int | None, ...]
    for example, depths in (
        (problems.tridiagonal(), (None, 2, 1)),
        (problems.seven_diagonal(), (None, 4, 2)),
    ):
        figure = _convergence(example, [CONTROL], depths)
        figure.axes[0].plot(_gmres(example), "ko", fillstyle="none", label="GMRES")
        yield example.name, _with_legends(figure)
    for example, panels, depths in (
        (problems.dominant_linear(), [CONTROL], (None, 2, 1)),
        (problems.small_nonlinear(), [("picard", *CONTROL), REAL], (None, 2, 1)),
        (problems.bratu(), [(*CONTROL, "nltgcr"), (*REAL, "nltgcr")], (None, 2, 1)),
        (problems.delay(), [CONTROL, REAL], (None, 5, 3)),
        (spd, [CONTROL], (5, 2, 1)),  # a full history of this size would take gigabytes
    ):
        yield example.name, _with_legends(_convergence(example, panels, depths))
    yield from _two_by_two()


def _convergence(
    example: Example, panels: Sequence[tuple[str, ...]], depths: tuple[int | None, ...]
) -> Figure:
    figure = Figure(figsize=(7.5 * len(panels), 4.5), layout="constrained")
    figure.suptitle(example.title, parse_math=False)
    for number, methods in enumerate(panels, start=1):
        first = figure.axes[0] if figure.axes else None
        axes = figure.add_subplot(1, len(panels), number, sharex=first, sharey=first, yscale="log")
        axes.set(xlabel="step", ylabel="residual norm")
        axes.set_title(
            "real residuals" if "rcrop" in methods else "control residuals (x: real residual at a breakdown)"
        )
        styles = product(methods, zip(depths, ("o", "s", "^"), ("-", "--", ":"), strict=True))
        curves = [(method, *style) for method, style in styles if method != "picard" or style[2] == "-"]
        for index, (method, depth, marker, dashes) in enumerate(curves):
            result = example.solve(method, depth)
            colour = COLOURS[method.removeprefix("r")]
            norms = np.maximum(result.residual_norms, 1e-17)
            # Many curves coincide, so each is thinner than the last, and has its markers at other steps.
            every = max(len(norms) // 4, 1)
            marks: dict[str, Any] = {
                "marker": marker,
                "mfc": "white",
                "ms": 5,
                "markevery": (index * every // len(curves), every),
            }
            width = 4 - 3.2 * index / len(curves)
            axes.plot(norms, dashes, color=colour, lw=width, label=label(method, depth), **marks)
            if result.status.name == "BREAKDOWN":
                axes.plot(result.nit, result.real_norms[-1], "x", color=colour, ms=10, zorder=3)
    figure.axes[0].set_ylim(example.tol / 100, min(figure.axes[0].get_ylim()[1], 1e4))
    return figure


def _with_legends(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return figure


def _gmres(example: Example) -> list[float]:
    """SciPy's residual norms, for a linear example that starts at zero with |b| = 1."""
    b, size = example.fun(example.x0), example.x0.size
    matrix = np.array([b - example.fun(column) for column in np.eye(size)]).T
    norms = [1.0]
    scipy.sparse.linalg.gmres(
        matrix, b, rtol=example.tol, restart=size, maxiter=1, callback=norms.append, callback_type="pr_norm"
    )
    return norms


def _two_by_two() -> Iterator[tuple[str, Figure]]:
    example = problems.two_by_two()
    starts = np.random.default_rng(0).uniform(-0.5, 0.5, (STARTS, 2))
    runs = {method: [example.solve(method, 1, x0=start) for start in starts] for method in DEPTH_ONE}

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.add_subplot(
        xlabel="step k", ylabel="$(|f_k| / |f_0|)^{1/k}$", title="2x2 system: r-factors"
    )
    for width, (method, results) in zip((2.0, 1.5, 1.0, 0.5), runs.items(), strict=True):
        for number, result in enumerate(results[:25]):
            name = None if number else label(method, 1)
            axes.plot(
                range(1, result.nit + 1),
                _factors(result),
                color=COLOURS[method],
                lw=width,
                alpha=0.6,
                label=name,
            )
    yield "two-by-two-r-factors", _with_legends(figure)

    figure = Figure(figsize=(10, 8), layout="constrained")
    factors = {method: [_factors(result)[-1] for result in results] for method, results in runs.items()}
    for axes, (method, values) in zip(figure.subplots(2, 2).flat, factors.items(), strict=True):
        dots = axes.scatter(*starts.T, c=values, vmin=0, vmax=np.max(list(factors.values())))
        axes.set(title=label(method, 1), xlabel="$x_1$ at the start", ylabel="$x_2$ at the start")
    figure.colorbar(dots, ax=figure.axes, label="r-factor")
    yield "two-by-two-r-factors-by-start", figure

    figure = Figure(figsize=(11, 4), layout="constrained")
    for axes, method in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), ("anderson", "crop"), strict=True
    ):
        for result in runs[method][:6]:
            gammas = [
                (k, weights[0]) for k, weights in enumerate(result.weights[:30], 1) if len(weights) == 2
            ]
            axes.plot(*np.transpose(gammas), ".-", lw=0.8)
        axes.set(title=f"{label(method, 1)}, six starts", xlabel="step k", ylabel=r"$\gamma_k$")
    yield "two-by-two-gamma", figure


def _factors(result: Any) -> np.ndarray:
    norms = result.residual_norms
    return (norms[1:] / norms[0]) ** (1 / np.arange(1, len(norms)))
