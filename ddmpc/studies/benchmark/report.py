"""The benchmark's results as tables, as files and as a figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy.special import ndtri

from ddmpc.controllers.baselines import WeightSearch
from ddmpc.simulation.tables import (
    Table,
    failure_notes,
    markdown_table,
    markdown_text,
    run_record,
    table_row,
    write_records,
)
from ddmpc.studies.benchmark.lineup import CURVES, LINEUP, SLOW, YARDSTICK, family_of
from ddmpc.studies.benchmark.runs import Budget, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results: TypeAlias = dict[str, Result]  # of one plant, by controller

_EQUAL_RATE = 0.05  # what the default confidence allows
_EQUAL_TITLE = f"Relative cost at {_EQUAL_RATE:.0%} violations"
_SYMBOLS = {"lambda_g": "λg", "lambda_y": "λy", "beta2": "β2", "beta3": "β3"}
_BEGIN, _END = "<!-- begin ddmpc compare -->", "<!-- end ddmpc compare -->"


def sample_sizes(budget: Budget, with_slow: bool) -> str:
    """How much was run."""
    slow = f" {SLOW} ran on the first {budget.slow_datasets}." if with_slow else ""
    return f"{budget.datasets} log(s), {budget.runs} run(s) on each, seed {budget.seed}.{slow}"


def cost_at_rate(points: Sequence[tuple[float, float]], rate: float, steps: int) -> float:
    """The cost at which a curve first reaches this violation rate; NaN if it does not pass it.

    With Gaussian errors a rate's normal quantile is linear in the margin, so costs are interpolated
    against that.

    Args:
        points: (cost, violation rate), from the widest margin to the narrowest.
        steps: How many steps each rate rests on. No violation at all counts as half of one.
    """
    for (dear, low), (cheap, high) in pairwise(points):
        if low <= rate < high:
            ends = ndtri(np.clip([low, high], 0.5 / steps, 1 - 0.5 / steps))
            return float(np.interp(ndtri(rate), ends, [dear, cheap]))
    return math.nan


def equal_rate_costs(results: Results) -> dict[str, float]:
    """The relative cost at the same violation rate, for each curve of which two points were run."""
    costs = {}
    for family, curve in CURVES.items():
        if len(own := [results[name] for name in curve if name in results]) > 1:
            points = [(row.relative_cost, row.violation_rate) for row, _, _ in own]
            steps = sum(len(run.rollout) for run in own[0].runs if run.rollout)
            costs[family] = cost_at_rate(points, _EQUAL_RATE, max(steps, 1))
    return costs


def figure(plants: dict[str, Results]) -> Figure:
    """Cost against violation rate, with each family as a curve."""
    from ddmpc.plotting.benchmark import plot_benchmark

    panels: dict[str, dict[str, list]] = {}
    for plant, results in plants.items():
        panels[plant] = {family_of(name): [] for name in LINEUP}
        for name, (row, _, _) in results.items():
            point = row.relative_cost, row.violation_rate, *row.violation_interval
            panels[plant][family_of(name)].append(point)
    return plot_benchmark(panels, list(CURVES), _EQUAL_RATE, YARDSTICK)


def write_markdown(plants: dict[str, Results], sizes: str, path: Path) -> None:
    """One plant's table, or overviews of several. Text around earlier tables in `path` is kept."""
    if len(plants) == 1:
        ((plant, results),) = plants.items()
        tables, lines = [details(plant, results)], [sizes, *findings(results)]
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
        {"plant": plant, **run_record(run)}
        | {key: result.search.weights.get(key) if result.search else None for key in _SYMBOLS}
        for plant, results in plants.items()
        for result in results.values()
        for run in result.runs
    ]
    write_records(records, path)


def _row(name: str, result: Result) -> dict[str, str]:
    return {"controller": name, **table_row(result.summary, "cost")}


def details(plant: str, results: Results) -> Table:
    """One plant's table."""
    header = ["controller", "relative", "violations", "95% interval", "worst", "relaxed"]
    header.append("step (ms)")
    rows = [_row(name, result) for name, result in results.items()]
    title = f"{plant}: cost relative to the {YARDSTICK}'s {rows[0]['cost']}"
    return title, header, [[row[text] for text in header] for row in rows]


def _overviews(plants: dict[str, Results]) -> list[Table]:
    header, tables = ["controller", *plants], list(plants.values())

    def across(columns: list[dict[str, str]]) -> list[list[str]]:
        return [[name, *(column[name] for column in columns)] for name in columns[0]]

    def cells(results: Results) -> dict[str, str]:
        form = "{relative} / {violations}"
        return {name: form.format_map(_row(name, own)) for name, own in results.items()}

    rows = across([*map(cells, tables)])
    for row in rows:
        row.append(
            f"{1e3 * np.median([results[row[0]].summary.step_time for results in tables]):.2f}"
        )
    return [
        (_EQUAL_TITLE, header, across([*map(_equal_rates, tables)])),
        ("Relative cost / steps in violation", [*header, "step (ms)"], rows),
        ("Weights found", header, across([*map(_weights, tables)])),
    ]


def _equal_rates(results: Results) -> dict[str, str]:
    costs = equal_rate_costs(results).items()
    return {family: "-" if math.isnan(cost) else f"{cost:.2f}" for family, cost in costs}


def _searches(results: Results) -> dict[str, WeightSearch]:
    return {family_of(name): own.search for name, own in results.items() if own.search}


def _weights(results: Results) -> dict[str, str]:
    return {
        family: ", ".join(
            f"{_SYMBOLS[key]}={'∞' if math.isinf(value) else format(value, 'g')}"
            for key, value in search.weights.items()
        )
        for family, search in _searches(results).items()
    }


def findings(results: Results) -> list[str]:
    """The costs at equal violation rates, and the weights that the search found."""
    costs = ", ".join(map(" ".join, _equal_rates(results).items()))
    lines = [f"{_EQUAL_TITLE}: {costs}."] if costs else []
    return lines + [f"{family}: {weights}." for family, weights in _weights(results).items()]


def notes(results: Results) -> list[str]:
    """Searches that a wider grid might improve, failures and warnings."""
    lines = []
    for family, search in _searches(results).items():
        if edges := " and ".join(_SYMBOLS[key] for key in search.at_edge):
            lines.append(f"{family} did best at the edge of the search for {edges}.")
    for name, (summary, runs, _) in results.items():
        lines += failure_notes(name, runs, summary)
    return lines
