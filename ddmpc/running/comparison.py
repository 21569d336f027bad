"""The result of comparing controllers: records, tables and figures."""

from __future__ import annotations

import csv
import html
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ddmpc._arguments import check_choice
from ddmpc.data import Trajectory
from ddmpc.running.summary import Summary, summarise
from ddmpc.running.trial import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEADER = (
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
_FIGURES = ("cost", "violation_rate", "worst_violation", "relaxed_steps", "failed_steps")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. Print it for the table.

    Attributes:
        runs: Every run, by controller, then data set, then noise seed.
        yardstick: The name of the controller that costs are relative to.
        data: The data sets.
    """

    runs: tuple[Run, ...]
    yardstick: str
    data: tuple[Trajectory, ...]

    @cached_property
    def summary(self) -> dict[str, Summary]:
        """Each controller's statistics, by name."""
        base = self.runs_of(self.yardstick)
        return {name: summarise(self.runs_of(name), base) for name in self._names}

    @property
    def failures(self) -> list[Run]:
        """The runs that failed, each with its `error`."""
        return [run for run in self.runs if run.error]

    def runs_of(self, controller: str) -> list[Run]:
        """One controller's runs. Those at the same place in two such lists share data and noise."""
        check_choice(controller, self._names, "controller")
        return [run for run in self.runs if run.controller == controller]

    def to_markdown(self) -> str:
        """The table, in Markdown."""
        rows = [_HEADER, ("---", *["---:"] * (len(_HEADER) - 1)), *self._rows()]
        lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
        return "\n\n".join(["\n".join(lines), *self._notes()])

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write one row per run. Times are in seconds; a failed run's figures are left empty."""
        records = [_record(run) for run in self.runs]
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(records[0]))
            writer.writeheader()
            writer.writerows(records)

    def plot(self) -> Figure:
        """Draw each controller's relative cost, violation rate and step time."""
        from ddmpc.plotting.comparison import plot_comparison

        return plot_comparison(self)

    def plot_tradeoff(self, axes: Axes | None = None) -> Figure:
        """Draw cost against violation rate.

        Controllers that have a `confidence`, and whose names differ only in their numbers, are
        joined into a curve.
        """
        from ddmpc.plotting.comparison import plot_tradeoff

        return plot_tradeoff(self, axes)

    def __repr__(self) -> str:
        rows = [_HEADER, *self._rows()]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
        return "\n".join([*lines, "", *self._notes()])

    def _repr_html_(self) -> str:
        def line(row: tuple[str, ...], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        body = "".join(line(row, "td") for row in self._rows())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<table><thead>{line(_HEADER, 'th')}</thead><tbody>{body}</tbody></table>{notes}"

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(run.controller for run in self.runs))

    def _rows(self) -> list[tuple[str, ...]]:
        return [_cells(name, row) for name, row in self.summary.items()]

    def _notes(self) -> list[str]:
        runs = self.summary[self.yardstick].runs // len(self.data)
        notes = [
            f"{len(self.data)} data set(s), {runs} run(s) on each; "
            f"cost relative to {self.yardstick}."
        ]
        for name, row in self.summary.items():
            own = self.runs_of(name)
            for verb, messages in (
                ("failed", Counter(run.error for run in own if run.error)),
                ("warned", Counter(run.warnings[0] for run in own if run.warnings)),
            ):
                notes += [
                    f"{name} {verb} in {messages.total()} run(s), as in: {message}"
                    for message, _ in messages.most_common(1)
                ]
            if row.failed_steps:
                notes.append(f"{name}: the solver failed at {row.failed_steps} step(s).")
        return notes


def _cells(name: str, row: Summary) -> tuple[str, ...]:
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


def _record(run: Run) -> dict[str, Any]:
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
