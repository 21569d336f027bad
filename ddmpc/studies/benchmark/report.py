"""The benchmark's results as tables, as files and as a figure."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ddmpc.simulation.tables import (
    HEADER,
    Table,
    csv_record,
    failure_notes,
    markdown_table,
    markdown_text,
    table_row,
    write_records,
)
from ddmpc.studies.benchmark.lineup import CURVE, LINEUP, SLOW, YARDSTICK
from ddmpc.studies.benchmark.runs import Budget, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results: TypeAlias = dict[str, Result]  # of one plant, by controller

_SYMBOLS = {"lambda_g": "λg", "lambda_y": "λy", "beta2": "β2", "beta3": "β3"}
_BEGIN, _END = "<!-- begin ddmpc compare -->", "<!-- end ddmpc compare -->"


def sample_sizes(budget: Budget, with_slow: bool) -> str:
    """How much was run."""
    slow = f" {SLOW} ran on the first {budget.slow_datasets}." if with_slow else ""
    return f"{budget.datasets} log(s), {budget.runs} run(s) on each, seed {budget.seed}.{slow}"


def figure(plants: dict[str, Results]) -> Figure:
    """Cost against violation rate, with the default controller's confidences as a curve."""
    from ddmpc.plotting.benchmark import plot_benchmark

    def family(name: str) -> str:
        return "min-MSE" if name in CURVE else name

    panels: dict[str, dict[str, list]] = {}
    for plant, results in plants.items():
        panels[plant] = {family(name): [] for name in LINEUP}
        for name, (row, _, _) in results.items():
            level = CURVE.get(name) or np.nan
            point = row.relative_cost, row.violation_rate, *row.violation_interval, level
            panels[plant][family(name)].append(point)
    return plot_benchmark(panels, YARDSTICK)


def write_markdown(plants: dict[str, Results], sizes: str, path: Path) -> None:
    """One plant's table, or overviews of several. Text around earlier tables in `path` is kept."""
    if len(plants) == 1:
        ((plant, results),) = plants.items()
        tables, lines = [details(plant, results)], [sizes, *weight_notes(results)]
    else:
        tables, lines = _overviews(plants), [sizes]
    lines += [f"{plant}: {note}" for plant, results in plants.items() for note in notes(results)]
    blocks = [
        f"**{title}**\n\n{markdown_table(head, rows)}" for title, head, rows in tables if rows
    ]
    items = "\n".join(f"- {markdown_text(line)}" for line in lines)
    text = "\n\n".join([_BEGIN, *blocks, items, _END])
    old = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
    before, _, rest = old.partition(_BEGIN)
    _, found, after = rest.partition(_END)
    path.write_text(before + text + after if found else text + "\n", encoding="utf-8")


def write_csv(plants: dict[str, Results], path: Path) -> None:
    """One row per run, as `Comparison.to_csv` writes it, with the plant and the weights."""
    records = [
        {"plant": plant, **csv_record(run)}
        | {key: result.search.weights.get(key) if result.search else None for key in _SYMBOLS}
        for plant, results in plants.items()
        for result in results.values()
        for run in result.runs
    ]
    write_records(records, path)


def _row(name: str, result: Result) -> dict[str, str]:
    return dict(zip(HEADER, table_row(name, result.summary), strict=True))


def details(plant: str, results: Results) -> Table:
    """One plant's table."""
    header = [text for text in HEADER if text not in ("cost", "failed runs")]
    rows = [_row(name, result) for name, result in results.items()]
    title = f"{plant}: cost relative to the {YARDSTICK}'s {rows[0]['cost']}"
    return title, header, [[row[text] for text in header] for row in rows]


def _overviews(plants: dict[str, Results]) -> list[Table]:
    names, header = list(next(iter(plants.values()))), ["controller", *plants]

    def across(cell: Callable[[Result], str]) -> list[list[str]]:
        return [[name, *(cell(results[name]) for results in plants.values())] for name in names]

    worst = across(lambda result: f"{result.summary.worst_violation:.2g}")
    for name, row in zip(names, worst, strict=True):
        times = [results[name].summary.step_time for results in plants.values()]
        row.append(f"{1e3 * np.median(times):.2f}")
    headline = across(lambda result: "{relative} / {violations}".format_map(_row("", result)))
    return [
        ("Relative cost / steps in violation", header, headline),
        ("Worst violation in output units, and median step", [*header, "step (ms)"], worst),
        ("Weights found", header, [row for row in across(_weights) if row[1]]),
    ]


def _weights(result: Result) -> str:
    weights = result.search.weights if result.search else {}
    return ", ".join(
        f"{_SYMBOLS[key]}={'∞' if math.isinf(value) else format(value, 'g')}"
        for key, value in weights.items()
    )


def weight_notes(results: Results) -> list[str]:
    """The weights that the search found."""
    return [f"{name}: {_weights(own)}." for name, own in results.items() if own.search]


def notes(results: Results) -> list[str]:
    """Failures, warnings, and searches that a wider grid might improve."""
    lines = []
    for name, (summary, runs, search) in results.items():
        if search and search.at_edge:
            edges = " and ".join(_SYMBOLS[key] for key in search.at_edge)
            lines.append(f"{name} did best at the edge of the search for {edges}.")
        lines += failure_notes(name, runs, summary)
    return lines
