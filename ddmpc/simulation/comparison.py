"""The result of comparing controllers: records, tables and figures."""

from __future__ import annotations

import html
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from ddmpc.arguments import Array, check_choice
from ddmpc.data import Trajectory
from ddmpc.simulation.summary import Summary, paired_costs, summarise
from ddmpc.simulation.tables import (
    HEADER,
    csv_record,
    failure_notes,
    markdown_table,
    markdown_text,
    table_row,
    write_records,
)
from ddmpc.simulation.trial import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
        notes = map(markdown_text, self._notes())
        return "\n\n".join([markdown_table(HEADER, self._rows()), *notes])

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write one row per run. Times are in seconds; a failed run's figures are left empty.

        A name that a spreadsheet would run as a formula, like "-5% gain", gets a leading '.
        """
        write_records([csv_record(run) for run in self.runs], path)

    def plot(self) -> Figure:
        """Draw each controller's relative cost, violation rate and step time."""
        from ddmpc.plotting.comparison import plot_comparison

        labels, run_costs = [], []
        for name, row in self.summary.items():
            labels.append(f"{name} ({row.failures} of {row.runs} failed)" if row.failures else name)
            own, base = paired_costs(self.runs_of(name), self.runs_of(self.yardstick)).T
            run_costs.append(own[base > 0] / base[base > 0])
        costs, times = self._column("relative_cost"), self._column("step_time")
        return plot_comparison(labels, costs, run_costs, self._rates(), times, self.yardstick)

    def plot_tradeoff(self, axes: Axes | None = None) -> Figure:
        """Draw cost against violation rate.

        Controllers that have a `confidence`, and whose names differ only in their numbers, are
        joined into a curve.
        """
        from ddmpc.plotting.comparison import plot_tradeoff

        costs, levels = self._column("relative_cost"), self._column("confidence")
        return plot_tradeoff(self._names, costs, self._rates(), levels, self.yardstick, axes)

    def __repr__(self) -> str:
        rows = [HEADER, *self._rows()]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
        return "\n".join([*lines, "", *self._notes()])

    def _repr_html_(self) -> str:
        def line(row: tuple[str, ...], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        body = "".join(line(row, "td") for row in self._rows())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<table><thead>{line(HEADER, 'th')}</thead><tbody>{body}</tbody></table>{notes}"

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(run.controller for run in self.runs))

    def _column(self, name: str) -> Array:
        return np.array([getattr(row, name) for row in self.summary.values()], dtype=float)

    def _rates(self) -> Array:
        return np.column_stack([self._column("violation_rate"), self._column("violation_interval")])

    def _rows(self) -> list[tuple[str, ...]]:
        return [table_row(name, row) for name, row in self.summary.items()]

    def _notes(self) -> list[str]:
        runs = self.summary[self.yardstick].runs // len(self.data)
        notes = [
            f"{len(self.data)} data set(s), {runs} run(s) on each; "
            f"cost relative to {self.yardstick}."
        ]
        for name, row in self.summary.items():
            notes += failure_notes(name, self.runs_of(name), row)
        return notes
