"""Summaries and runs as text."""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np

from ddmpc.simulation.summary import Summary
from ddmpc.simulation.trial import Run

Table: TypeAlias = tuple[str, list[str], list[list[str]]]  # title, header and rows

HEADER = (
    "controller",
    "cost",
    "relative",
    "violations",
    "95% interval",
    "worst",
    "relaxed",
    "step (ms)",
    "failed runs",
)
_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@＝＋－＠]")
_FIGURES = ("cost", "violation_rate", "worst_violation", "relaxed_steps", "failed_steps")


def table_row(name: str, row: Summary) -> tuple[str, ...]:
    """The cells under `HEADER`."""

    def show(value: float, form: str) -> str:
        return "-" if math.isnan(value) else format(value, form)

    low, high = row.violation_interval
    return (
        name,
        show(row.cost, ".0f" if 1e3 <= row.cost < 1e7 else "#.4g"),
        show(row.relative_cost, ".3g" if row.relative_cost >= 100 else ".3f"),
        show(row.violation_rate, ".1%"),
        "-" if math.isnan(low) else f"{100 * low:.1f}-{math.ceil(1000 * high) / 10:.1f}%",
        show(row.worst_violation, ".3g"),
        str(row.relaxed_steps),
        show(1e3 * row.step_time, ".3f"),
        f"{row.failures}/{row.runs}",
    )


def csv_record(run: Run) -> dict[str, Any]:
    """One run's figures, by column name."""
    rollout = None if run.error else run.rollout
    return {
        "controller": run.controller,
        "dataset": run.dataset,
        "seed": run.seed,
        "confidence": run.confidence,
        **{name: getattr(rollout, name, None) for name in _FIGURES},
        "step_time": float(np.median(rollout.step_times)) if rollout else None,
        "fit_time": run.fit_time if rollout else None,
        "error": run.error,
    }


def write_records(records: Sequence[dict[str, Any]], path: str | PathLike[str]) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets a leading '."""

    def inert(value: Any) -> Any:
        return "'" + value if isinstance(value, str) and _FORMULA.match(value) else value

    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(records[0])
        writer.writerows(map(inert, record.values()) for record in records)


def markdown_text(text: str) -> str:
    """`text` on one line, escaped so that Markdown shows it as it is."""
    text = re.sub(r"[\\`*_\[\]<>|~&$#]", r"\\\g<0>", " ".join(text.split()))
    return re.sub(r"^(\d+(?=[.)] )|(?=[-+] |--))", r"\1\\", text)  # what would start a list or rule


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Names on the left, then figures."""
    head, *body = ([markdown_text(cell) for cell in row] for row in (header, *rows))
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(line)} |" for line in (head, rule, *body))


def failure_notes(name: str, runs: Sequence[Run], row: Summary) -> list[str]:
    """A sentence each on a controller's failed runs, warnings and failed steps."""
    notes = []
    for verb, messages in (
        ("failed", Counter(run.error for run in runs if run.error)),
        ("warned", Counter(run.warnings[0] for run in runs if run.warnings)),
    ):
        notes += [
            f"{name} {verb} in {messages.total()} run(s), as in: {message}"
            for message, _ in messages.most_common(1)
        ]
    if row.failed_steps:
        notes.append(f"{name}: the solver failed at {row.failed_steps} step(s).")
    return notes
