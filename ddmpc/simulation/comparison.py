"""The result of comparing controllers: records, tables and figures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ddmpc.arguments import Array, check_choice
from ddmpc.data import Trajectory
from ddmpc.simulation.summary import Summary, run_scores, summarise
from ddmpc.simulation.tables import Tables, failure_notes, run_record, table_row
from ddmpc.simulation.trial import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

UNPAIRED = (
    "The noise is NOT paired: with one seed and the same inputs, the environment gave two "
    "different runs. The intervals allow for that. Draw its noise from self.np_random, after "
    "super().reset(seed=seed)."
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tables):
    """What `compare` returns. Print it for the table.

    Attributes:
        runs: Every run, by controller, then data set, then noise seed.
        yardstick: The name of the controller that the others are measured against.
        data: The data sets.
        score: What the controllers are ranked by: "cost" or "reward".
        paired: Whether the environment gave all controllers the same noise.
        env: The environment's name.
    """

    runs: tuple[Run, ...]
    yardstick: str
    data: tuple[Trajectory, ...]
    score: str = "cost"
    paired: bool = True
    env: str = ""

    @cached_property
    def summary(self) -> dict[str, Summary]:
        """Each controller's statistics, by name: as given, or best first if scored by reward."""
        base, names = self.runs_of(self.yardstick), self._names
        rows = {name: summarise(self.runs_of(name), base) for name in names}
        return {name: rows[name] for name in (names if self.score == "cost" else self._rank(rows))}

    @property
    def ranking(self) -> list[str]:
        """The names, best first. Fewer failed runs come first, since a mean leaves those out."""
        return self._rank(self.summary)

    @property
    def failures(self) -> list[Run]:
        """The runs that failed, each with its `error`."""
        return [run for run in self.runs if run.error]

    def runs_of(self, controller: str) -> list[Run]:
        """One controller's runs. Those at the same place in two such lists share data and noise."""
        check_choice(controller, self._names, "controller")
        return [run for run in self.runs if run.controller == controller]

    def to_frame(self) -> DataFrame:
        """One row per run, in the order of `runs`. Times are in seconds.

        `reward` is the return, `steps` the length of the run, and `samples` that of its data set.
        A run that raised an error has no figures, and one that ended early has no `cost`.
        """
        import pandas as pd

        frame = pd.DataFrame([run_record(run) for run in self.runs])
        return frame.assign(env=self.env, samples=[len(self.data[i]) for i in frame["dataset"]])

    def plot(self) -> Figure:
        """Draw each controller's relative cost or return, its violation rate and its step time."""
        from ddmpc.plotting.comparison import plot_comparison

        labels, by_run = [], []
        base = run_scores(self.runs_of(self.yardstick), self.score)
        for name, row in self.summary.items():
            labels.append(f"{name} ({row.failures} of {row.runs} failed)" if row.failures else name)
            own = run_scores(self.runs_of(name), self.score)
            by_run.append(own if self.score == "reward" else own[base > 0] / base[base > 0])
        rates = self._rates() if self._has_limits else None
        times = self._column("step_time")
        return plot_comparison(labels, self._scores(), by_run, rates, times, self._score_label)

    def plot_tradeoff(self, axes: Axes | None = None) -> Figure:
        """Draw the relative cost, or the return, against the violation rate.

        Controllers that have a `confidence`, and whose names differ only in their numbers, are
        joined into a curve.
        """
        from ddmpc.plotting.comparison import plot_tradeoff

        names, levels = list(self.summary), self._column("confidence")
        return plot_tradeoff(names, self._scores(), self._rates(), levels, self._score_label, axes)

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(run.controller for run in self.runs))

    @property
    def _has_limits(self) -> bool:
        return any(run.rollout.scoring.has_limits for run in self.runs if run.rollout)

    @property
    def _score_label(self) -> str:
        return "return" if self.score == "reward" else f"cost relative to {self.yardstick}"

    def _rank(self, rows: dict[str, Summary]) -> list[str]:
        def loss(name: str) -> tuple[int, float]:
            value = -rows[name].reward if self.score == "reward" else rows[name].cost
            return rows[name].failures, np.inf if np.isnan(value) else value

        return sorted(rows, key=loss)

    def _column(self, name: str) -> Array:
        return np.array([getattr(row, name) for row in self.summary.values()], dtype=float)

    def _scores(self) -> Array:
        """Rows of (score, low, high)."""
        name = "reward" if self.score == "reward" else "relative_cost"
        return np.column_stack([self._column(name), self._column(f"{name}_interval")])

    def _rates(self) -> Array:
        return np.column_stack([self._column("violation_rate"), self._column("violation_interval")])

    def _table(self) -> DataFrame:
        import pandas as pd

        rows = [table_row(row, self.score) for row in self.summary.values()]
        table = pd.DataFrame(rows, index=pd.Index(self.summary, name="controller"))
        on_limits = ["violations", "95% interval", "worst", "relaxed"]
        return table if self._has_limits else table.drop(columns=on_limits)

    def _notes(self) -> list[str]:
        runs = self.summary[self.yardstick].runs // len(self.data)
        against = "cost relative to" if self.score == "cost" else "difference in return from"
        notes = [
            f"{len(self.data)} data set(s), {runs} run(s) on each; {against} {self.yardstick}."
        ]
        notes += [] if self.paired else [UNPAIRED]
        for name, row in self.summary.items():
            notes += failure_notes(name, self.runs_of(name), row)
        return notes
