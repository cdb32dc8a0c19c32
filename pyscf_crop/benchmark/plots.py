"""Convergence curves and the performance profile. Needs matplotlib."""

import math
import textwrap
import warnings

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .contenders import CONTENDERS
from .report import printable
from .store import CURVES, PROFILE, Store

LEADING = ("cdiis", "crop", "accelerate")  # these get the most distinct colours
TITLE_WIDTH = 30  # characters that fit over a panel
FLOOR = 1e-12  # Eh; energies are not known better


def write_plots(store: Store) -> None:
    mixers = list(dict.fromkeys(mixer for _, mixer in store.results))
    cases = list(dict.fromkeys(case for case, _ in store.results))
    styles = {mixer: style_of(mixer) for mixer in mixers}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        _curves(store, cases, styles).savefig(store.folder / CURVES, dpi=100)
        _profile(store, cases, styles).savefig(store.folder / PROFILE, dpi=100)


def style_of(mixer: str) -> dict:
    """Fixed by the contender's name, whichever others ran. Dashes mark another `space`."""
    name, _, space = mixer.partition(":")
    order = dict.fromkeys([*LEADING, *CONTENDERS, name])
    index = list(order).index(name)
    colour = colormaps["tab20"](2 * (index % 10) + index // 10 % 2)
    return {"color": colour, "linestyle": (0, (int(space) / 2, 1)) if space else "-"}


def _curves(store: Store, cases: list[str], styles: dict[str, dict]) -> Figure:
    columns = math.ceil(math.sqrt(len(cases)))
    rows = math.ceil(len(cases) / columns)
    figure = Figure(figsize=(max(3.6 * columns, 6), 2.7 * rows + 1), layout="constrained")
    for number, case in enumerate(cases, start=1):
        axes = figure.add_subplot(rows, columns, number, yscale="log")
        for mixer, style in styles.items():
            result = store.results.get((case, mixer))
            if result and result.trace and result.energy is not None:
                builds, energies = np.array(result.trace).T
                lowest = result.energy - (store.above_lowest(result) or 0)
                if result.converged and result.energy - lowest < 1e-8:  # tabulated energies have 8 decimals
                    lowest = result.energy
                axes.plot(
                    builds + result.cheap_builds,
                    np.maximum(abs(energies - lowest), FLOOR),
                    marker=".",
                    **style,
                )
        title = textwrap.fill(printable(case)[-3 * TITLE_WIDTH :], TITLE_WIDTH)
        axes.set_title(title, fontsize="medium", parse_math=False, usetex=False)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.supxlabel("Fock builds")
    figure.supylabel("distance to the lowest energy known / Eh")
    handles = [Line2D([], [], label=mixer, **style) for mixer, style in styles.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=min(len(styles), columns + 2))
    return figure


def _profile(store: Store, cases: list[str], styles: dict[str, dict]) -> Figure:
    """Dolan and Moré's profile: the share of cases solved within a factor of the cheapest run."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = {"all_builds": "Fock builds", "wall_seconds": "wall time"}
    for axes, (cost, title) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
        costs = {key: getattr(r, cost) for key, r in store.results.items() if r.converged}
        best = {case: min(costs.get((case, mixer), math.inf) for mixer in styles) for case in cases}
        ratios = {key: value / best[key[0]] for key, value in costs.items()}
        widest = 1.1 * max([2, *ratios.values()])
        for mixer, style in styles.items():
            own = np.array([ratios.get((c, mixer), math.inf) for c in cases if (c, mixer) in store.results])
            steps = np.unique([1, *own[np.isfinite(own)], widest])
            axes.step(steps, (own <= steps[:, None]).mean(axis=1), where="post", label=mixer, **style)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel=f"{title}, as a multiple of the best", ylim=(-0.02, 1.02))
    figure.axes[0].set_ylabel("share of cases converged")
    figure.axes[1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure
