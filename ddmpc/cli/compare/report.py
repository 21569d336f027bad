"""The results as tables: for the terminal, in Markdown and as CSV."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table

from ddmpc.cli.compare.contest import Budget, Contest, Result
from ddmpc.cli.compare.lineup import SLOW, YARDSTICK
from ddmpc.simulation.tables import (
    HEADER,
    csv_record,
    markdown_table,
    mishaps,
    table_row,
    write_records,
)

_SYMBOLS = {"lambda_g": "λg", "lambda_y": "λy", "beta2": "β2", "beta3": "β3"}
_BEGIN, _END = "<!-- begin ddmpc compare -->", "<!-- end ddmpc compare -->"


class _Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: list[list[str]]


def show(contest: Contest, console: Console) -> None:
    """Print one plant's table and notes."""
    title, header, rows = _details(contest)
    labels = [text.removeprefix("95% ").replace("step (ms)", "ms/step") for text in header[1:]]
    columns = [Column(text, justify="right", overflow="fold") for text in labels]  # 80 wide at most
    first = Column(header[0], no_wrap=True)
    table = Table(first, *columns, box=box.SIMPLE_HEAD, padding=0, show_edge=False, title=title)
    for row in rows:
        table.add_row(*row)
    console.print(table, *_weight_notes(contest), *_notes(contest), "", sep="\n")


def sample_sizes(contest: Contest, budget: Budget) -> str:
    """How much was run."""
    slow = f" {SLOW} ran on the first {budget.slow_datasets}." if SLOW in contest.results else ""
    return f"{budget.datasets} log(s), {budget.runs} run(s) on each, seed {budget.seed}.{slow}"


def write_markdown(contests: list[Contest], budget: Budget, path: Path) -> None:
    """One plant's table, or overviews of several. Text around earlier tables in `path` is kept."""
    notes = [sample_sizes(contests[0], budget)]
    if len(contests) == 1:
        tables, notes = [_details(contests[0])], notes + _weight_notes(contests[0])
    else:
        tables = _overviews(contests)
    notes += [f"{contest.plant}: {note}" for contest in contests for note in _notes(contest)]
    blocks = [
        f"**{title}**\n\n{markdown_table(head, rows)}" for title, head, rows in tables if rows
    ]
    text = "\n\n".join([_BEGIN, *blocks, "\n".join(f"- {note}" for note in notes), _END])
    old = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
    before, _, rest = old.partition(_BEGIN)
    _, found, after = rest.partition(_END)
    path.write_text(before + text + after if found else text + "\n", encoding="utf-8")


def write_csv(contests: list[Contest], path: Path) -> None:
    """One row per run, as `Comparison.to_csv` writes it, with the plant and the weights."""
    records = [
        {"plant": plant, **csv_record(run)}
        | {key: result.search.weights.get(key) if result.search else None for key in _SYMBOLS}
        for plant, results in contests
        for result in results.values()
        for run in result.runs
    ]
    write_records(records, path)


def _row(name: str, result: Result) -> dict[str, str]:
    return dict(zip(HEADER, table_row(name, result.summary), strict=True))


def _details(contest: Contest) -> _Table:
    header = [text for text in HEADER if text not in ("cost", "failed runs")]
    rows = [_row(name, result) for name, result in contest.results.items()]
    title = f"{contest.plant}: cost relative to the {YARDSTICK}'s {rows[0]['cost']}"
    return _Table(title, header, [[row[text] for text in header] for row in rows])


def _overviews(contests: list[Contest]) -> list[_Table]:
    names, header = list(contests[0].results), ["controller", *(plant for plant, _ in contests)]

    def across(cell: Callable[[Result], str]) -> list[list[str]]:
        return [[name, *(cell(results[name]) for _, results in contests)] for name in names]

    worst = across(lambda result: f"{result.summary.worst_violation:.2g}")
    for name, row in zip(names, worst, strict=True):
        row.append(f"{1e3 * np.median([own[name].summary.step_time for _, own in contests]):.2f}")
    headline = across(lambda result: "{relative} / {violations}".format_map(_row("", result)))
    return [
        _Table("Relative cost / steps in violation", header, headline),
        _Table("Worst violation in output units, and median step", [*header, "step (ms)"], worst),
        _Table("Weights found", header, [row for row in across(_weights) if row[1]]),
    ]


def _weights(result: Result) -> str:
    weights = result.search.weights if result.search else {}
    return ", ".join(
        f"{_SYMBOLS[key]}={'∞' if math.isinf(value) else format(value, 'g')}"
        for key, value in weights.items()
    )


def _weight_notes(contest: Contest) -> list[str]:
    return [f"{name}: {_weights(own)}." for name, own in contest.results.items() if own.search]


def _notes(contest: Contest) -> list[str]:
    notes = []
    for name, (summary, runs, search) in contest.results.items():
        if search and search.at_edge:
            edges = " and ".join(_SYMBOLS[key] for key in search.at_edge)
            notes.append(f"{name} did best at the edge of the search for {edges}.")
        notes += mishaps(name, runs, summary)
    return notes
