"""Cost against violation rate, one panel per plant."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

_MARKERS = "*Ppsd^v<>X"
_COLORS = ["C0", "C9", "C2", "C1", "C4", "C3"]
_LOST = 3.0  # a loop with this relative cost would flatten all the others, and is only counted


def plot_benchmark(
    panels: Mapping[str, Mapping[str, ArrayLike]],
    curves: Sequence[str],
    level: float,
    yardstick: str,
) -> Figure:
    """For each plant, the points of each family of controllers, and a line at the rate `level`.

    A point is the relative cost, the violation rate and the two ends of its interval. Those of the
    `curves` are coloured and joined. A family's place, even with no points, sets its style.
    """
    columns = math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(3 + 3.2 * columns, 1.7 + 2.8 * rows), layout="constrained")
    for place, (plant, families) in enumerate(panels.items(), start=1):
        axis = figure.add_subplot(rows, columns, place, title=plant)
        _panel(axis, families, curves)
        axis.axvline(level, color="0.3", linestyle=":", linewidth=1)
    figure.supxlabel("steps in violation, with 95% interval (square-root scale)", fontsize="medium")
    figure.supylabel(f"cost relative to the {yardstick}", fontsize="medium")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right upper", frameon=False)
    return figure


def _panel(axis: Axes, families: Mapping[str, ArrayLike], curves: Sequence[str]) -> None:
    tables = {name: np.reshape(points, (-1, 4)) for name, points in families.items()}
    dearest = max((table[0, 0] for table in tables.values() if len(table) > 1), default=_LOST)
    top = min(_LOST, 2 * dearest - 1) if dearest > 1 else _LOST
    markers, colors = cycle(_MARKERS), cycle(_COLORS)
    for name, table in tables.items():
        cost, rate, low, high = table.T
        form, color = (".-", next(colors)) if name in curves else (next(markers), "0.25")
        cost = np.where(cost > top, np.nan, cost)
        if len(cost):
            fill = "full" if name in curves else "none"
            axis.plot(rate, cost, form, color=color, fillstyle=fill, label=name, clip_on=False)
            axis.plot([low, high], [cost, cost], color=color, alpha=0.2, linewidth=1)
    if beyond := [cost for table in tables.values() for cost in table[:, 0] if cost > top]:
        axis.set_title(f"{axis.get_title()} ({len(beyond)} more, from {min(beyond):.3g} up)")
    axis.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    axis.set(xlim=(0, 1), xticks=[0, 0.01, 0.05, 0.2, 0.5, 1])
    axis.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axis.margins(y=0.08)
    axis.grid(alpha=0.25)
