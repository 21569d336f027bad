"""The result of one comparison on several environments, or with several lengths of log."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ddmpc.errors import SettingError
from ddmpc.simulation.comparison import Comparison
from ddmpc.simulation.tables import Tables
from ddmpc.simulation.trial import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Tables):
    """What `compare` returns for several environments or lengths. Print it for the table.

    `sweep[env, samples]` is one of its comparisons; either key alone will do if it leaves one.

    Attributes:
        comparisons: By the environment's name and the mean length of the data sets.
    """

    comparisons: dict[tuple[str, int], Comparison]

    def __getitem__(self, key: tuple[str, int] | str | int) -> Comparison:
        found = [each for both, each in self.comparisons.items() if key == both or key in both]
        if len(found) != 1:
            raise SettingError(f"{key!r} must pick one of {list(self.comparisons)}.")
        return found[0]

    @property
    def failures(self) -> list[Run]:
        """The runs that failed, each with its `error`."""
        return [run for each in self.comparisons.values() for run in each.failures]

    def to_frame(self) -> DataFrame:
        """The comparisons' frames, by environment and then by length."""
        import pandas as pd

        return pd.concat([each.to_frame() for each in self.comparisons.values()], ignore_index=True)

    def plot(self) -> Figure:
        """Draw a panel for each environment: the score, against the length if there are several."""
        from ddmpc.plotting.comparison import plot_sweep

        panels: dict[tuple[str, str], dict[str, list]] = defaultdict(lambda: defaultdict(list))
        for (env, samples), each in self.comparisons.items():
            for name, score in zip(each.summary, each._scores(), strict=True):
                panels[env, each._score_label][name].append([samples, *score])
        return plot_sweep(panels)

    def _table(self) -> DataFrame:
        import pandas as pd

        tables = {(env, str(n)): each._table() for (env, n), each in self.comparisons.items()}
        return pd.concat(tables, names=["env", "samples"]).fillna("-")

    def _notes(self) -> list[str]:
        places = defaultdict(list)
        for (env, samples), each in self.comparisons.items():
            for note in each._notes():
                places[note].append(f"{env}, {samples} samples")
        return [
            note if len(where) == len(self.comparisons) else f"{'; '.join(where)}: {note}"
            for note, where in places.items()
        ]
