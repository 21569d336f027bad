"""Summaries and runs as rows for pandas, which lays them out."""

from __future__ import annotations

import html
import math
import re
from collections import Counter
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ddmpc.logs.cells import inert
from ddmpc.simulation.summary import Summary
from ddmpc.simulation.trial import Run

if TYPE_CHECKING:
    from pandas import DataFrame

Table: TypeAlias = tuple[str, list[str], list[list[str]]]  # title, header and rows

_FIGURES = ("violation_rate", "worst_violation", "relaxed_steps", "failed_steps")


class Tables:
    """The ways to show a result, from its `to_frame`, its `_table` of text and its `_notes`."""

    def to_frame(self) -> DataFrame:
        raise NotImplementedError

    def to_markdown(self) -> str:
        """The table, in Markdown."""
        table = self._table().reset_index()
        rows = markdown_table(list(table.columns), table.to_numpy().tolist())
        return "\n\n".join([rows, *map(markdown_text, self._notes())])

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `to_frame()`.

        A name that a spreadsheet would run as a formula, like "-5% gain", gets a leading '.
        """
        write_records(self.to_frame(), path)

    def __repr__(self) -> str:
        table = self._table()
        if table.index.nlevels == 1:  # its name then goes beside the header, and not below it
            table = table.rename_axis(index=None, columns=table.index.name)
        return "\n".join([table.to_string(), "", *self._notes()])

    def _repr_html_(self) -> str:

        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return self._table().reset_index().to_html(index=False) + notes

    def _table(self) -> DataFrame:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        raise NotImplementedError


def table_row(row: Summary, score: str) -> dict[str, str]:
    """A controller's figures as text, by heading."""

    def show(value: float, form: str) -> str:
        return "-" if math.isnan(value) else format(value, form)

    def amount(value: float, sign: str = "") -> str:
        return show(value, sign + (".0f" if 1e3 <= abs(value) < 1e7 else "#.4g"))

    def ratio(value: float) -> str:
        return show(value, ".3g" if value >= 100 else ".3f")

    def interval(ends: tuple[float, float], form: Any) -> str:
        return "-" if math.isnan(ends[0]) else " to ".join(map(form, ends))

    if score == "cost":
        scores = {
            "cost": amount(row.cost),
            "relative": ratio(row.relative_cost),
            "paired 95%": interval(row.relative_cost_interval, ratio),
            "reward": amount(row.reward),
        }
    else:
        scores = {
            "reward": amount(row.reward),
            "95%": interval(row.reward_interval, amount),
            "difference": amount(row.reward_difference, "+"),
            "paired 95%": interval(row.reward_difference_interval, amount),
        }
    low, high = row.violation_interval
    rates = "-" if math.isnan(low) else f"{100 * low:.1f}-{math.ceil(1000 * high) / 10:.1f}%"
    return scores | {
        "violations": show(row.violation_rate, ".1%"),
        "95% interval": rates,
        "worst": show(row.worst_violation, ".3g"),
        "relaxed": str(row.relaxed_steps),
        "step (ms)": show(1e3 * row.step_time, ".3f"),
        "failed runs": f"{row.failures}/{row.runs}",
    }


def run_record(run: Run) -> dict[str, Any]:
    """One run's figures, by column name. NaN stands for one that the run does not have."""
    rollout = run.rollout
    return {
        "controller": run.controller,
        "dataset": run.dataset,
        "seed": run.seed,
        "confidence": math.nan if run.confidence is None else run.confidence,
        "cost": rollout.cost if rollout and not rollout.ended_early else math.nan,
        **{name: getattr(rollout, name, math.nan) for name in _FIGURES},
        "step_time": float(np.median(rollout.step_times)) if rollout else math.nan,
        "fit_time": run.fit_time,
        "error": run.error,
        "reward": rollout.reward if rollout else math.nan,
        "steps": len(rollout or ()),
    }


def write_records(records: Sequence[dict[str, Any]] | DataFrame, path: str | PathLike[str]) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets a leading '."""
    import pandas as pd

    pd.DataFrame(records).map(inert).to_csv(path, index=False, lineterminator="\r\n")


def markdown_text(text: str) -> str:
    """`text` on one line, escaped so that Markdown shows it as it is."""
    text = re.sub(r"[\\`*_\[\]<>|~&$#]", r"\\\g<0>", " ".join(text.split()))
    return re.sub(r"^(\d+(?=[.)] )|(?=[-+] |--))", r"\1\\", text)  # what would start a list or rule


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Names on the left, then figures. With no padding, a new figure changes only its own line."""
    import pandas as pd

    table = pd.DataFrame(rows, columns=[markdown_text(text) for text in header]).map(markdown_text)
    sides = ["left", *["right"] * (len(header) - 1)]
    return re.sub(" +", " ", table.to_markdown(index=False, disable_numparse=True, colalign=sides))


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
