"""The terminal summary and the CSV."""

import csv
from collections.abc import Sequence
from dataclasses import fields
from statistics import geometric_mean
from typing import Any

from .jobs import UNITS
from .measure import Result
from .store import TABLE, Store

AT_LOWEST = 1e-3  # Eh


def summary(store: Store, cases: list[str], mixers: list[str]) -> str:
    results = [
        store.results[case, mixer] for case in cases for mixer in mixers if (case, mixer) in store.results
    ]
    header = [
        "case",
        "mixer",
        "status",
        "energy/Eh",
        "above lowest",
        "cycles",
        "builds",
        "cheap",
        "products",
        "wall/s",
        "mixer/s",
    ]
    text = [_table([[*header, "history/MB", "model/MB"], *(_run_row(store, r) for r in results)], 3), ""]

    header = ["mixer", "against", "converged", "at lowest", "builds", "wall", "total wall", "cases in ratios"]
    rows, notes = [header], []
    for mixer in mixers:
        own = [r for r in results if r.mixer == mixer]
        baseline = _baseline(mixer, mixers)
        pairs = [(r, store.results.get((r.case, baseline))) for r in own]
        both = [(a, b) for a, b in pairs if b and a.succeeded and b.succeeded]
        lowest = sum(r.succeeded and (store.above_lowest(r) or 0) < AT_LOWEST for r in own)
        counts = [f"{sum(r.succeeded for r in own)}/{len(own)}", str(lowest)]
        rows.append([mixer, baseline, *counts, *_ratios(both), f"{len(both)} of {len(own)}"])
        notes += [_agreement(store, a, b) for a, b in both if a.values and a is not b]
        if left_out := [r.case for r in own if r.case not in {a.case for a, _ in both}]:
            notes.append(f"Not in the ratios of {mixer}: {', '.join(map(printable, left_out))}")
    text += [_table(rows, 2), ""]
    text.append("Ratios cover the cases where both converged; builds and wall are geometric means.")
    text.append("Ratios and plots count a cheap build, and a response product, as a whole build.")
    text.append("'At lowest' is converged within 1 mEh of the lowest energy known.")
    errors = [
        f"Error in {printable(r.case)} with {r.mixer}: {printable(r.error)}" for r in results if r.error
    ]
    return "\n".join(text + notes + errors)


def write_csv(store: Store) -> None:
    columns = [field.name for field in fields(Result) if field.name not in ("trace", "values", "overlap")]
    with (store.folder / TABLE).open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow([*columns, "above_lowest"])
        for result in store.results.values():
            writer.writerow([*(_cell(getattr(result, name)) for name in columns), store.above_lowest(result)])


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def _cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in "\t\r"
    )
    return f"'{value}" if risky else value


def _baseline(mixer: str, mixers: list[str]) -> str:
    """CDIIS at the same space if it ran, else CDIIS, else the first contender."""
    same_space = "cdiis" + "".join(mixer.partition(":")[1:])
    return next(name for name in (same_space, "cdiis", mixers[0]) if name in mixers)


def _agreement(store: Store, result: Result, baseline: Result) -> str:
    start = f"{printable(result.case)}: {result.mixer} and {baseline.mixer}"
    if len(result.values) != len(baseline.values):
        return f"{start} found {len(result.values)} and {len(baseline.values)} values"
    largest = max(abs(a - b) for a, b in zip(result.values, baseline.values, strict=True))
    return f"{start} differ by at most {largest:.1e} {UNITS[store.cases[result.case].job]}"


def _ratios(pairs: Sequence[tuple[Any, Any]]) -> list[str]:
    if not pairs:
        return ["-"] * 3
    ratios = (
        geometric_mean(a.all_builds / b.all_builds for a, b in pairs),
        geometric_mean(a.wall_seconds / b.wall_seconds for a, b in pairs),
        sum(a.wall_seconds for a, _ in pairs) / sum(b.wall_seconds for _, b in pairs),
    )
    return [f"{ratio:.3f}" for ratio in ratios]


def _run_row(store: Store, r: Result) -> list[str]:
    status = "ERROR" if r.error else "converged" if r.converged else "NOT CONVERGED"
    if r.converged and not r.succeeded:
        status = "OTHER STATE"
    numbers: list[tuple[float | None, str]] = [
        (r.energy, ".9f"),
        (store.above_lowest(r), ".1e"),
        (r.cycles, "d"),
        (r.fock_builds, "d"),
        (r.cheap_builds, "d"),
        (r.products, "d"),
        (r.wall_seconds, ".2f"),
        (r.mixer_seconds, ".2f"),
        *((size and size / 1e6, ".2f") for size in (r.history_bytes, r.model_bytes)),
    ]
    return [
        printable(r.case),
        r.mixer,
        status,
        *("-" if n is None else format(n, spec) for n, spec in numbers),
    ]


def _table(rows: list[list[str]], text_columns: int) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    specs = [f"{'<' if i < text_columns else '>'}{width}" for i, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, row, specs)) for row in rows)
