"""Cost against violation rate, one panel per plant."""

import math
from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

_MARKERS = "*oPpsdD^v<>X"
_COLORS = ["black", "C0", "C9", "navy", "C2", "C8", "C3", "C1", "C5", "C6", "C7", "C4"]


def plot_benchmark(panels: Mapping[str, Mapping[str, ArrayLike]], yardstick: str) -> Figure:
    """For each plant and each family of controllers, points that are joined into a curve.

    A point is the relative cost, the violation rate, the two ends of its interval, and the
    confidence to label it with, or NaN. A family's place, even with no points, sets its style.
    """
    columns = math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(3 + 3.2 * columns, 1.2 + 2.8 * rows), layout="constrained")
    for place, (plant, families) in enumerate(panels.items(), start=1):
        _panel(figure.add_subplot(rows, columns, place), plant, families)
    figure.supxlabel("steps in violation, with 95% interval", fontsize="medium")
    figure.supylabel(f"cost relative to the {yardstick}", fontsize="medium")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right upper", frameon=False)
    return figure


def _panel(axis: Axes, plant: str, families: Mapping[str, ArrayLike]) -> None:
    for (name, points), marker, color in zip(families.items(), cycle(_MARKERS), cycle(_COLORS)):
        rows = np.reshape(points, (-1, 5))
        if len(rows):
            style = marker + ("-" if len(rows) > 1 else "")
            axis.plot(rows[:, 1], rows[:, 0], style, color=color, label=name, clip_on=False)
        for cost, rate, low, high, confidence in rows:
            axis.plot([low, high], [cost, cost], color=color, alpha=0.25)
            if np.isfinite(confidence):
                label = f"{confidence:.0%}"
                axis.annotate(label, (rate, cost), (6, 2), textcoords="offset points", size="small")
    axis.set_title(plant, fontsize="medium")
    axis.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    if axis.dataLim.y1 > 10:
        axis.set_yscale("log")
    axis.margins(y=0.08)
    axis.grid(alpha=0.25)
