"""Cost against violation rate, one panel per plant."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ddmpc.cli.compare.contest import Contest
from ddmpc.cli.compare.lineup import CURVE, LINEUP, YARDSTICK

_MARKERS = "*oPpsdD^v<>X"
_COLORS = ["black", "C0", "C9", "navy", "C2", "C8", "C3", "C1", "C5", "C6", "C7", "C4"]


def draw(contests: list[Contest]) -> Figure:
    """The default controller's confidence levels are joined into a curve."""
    columns = math.ceil(math.sqrt(len(contests)))
    rows = math.ceil(len(contests) / columns)
    figure = Figure(figsize=(3 + 3.2 * columns, 1.2 + 2.8 * rows), layout="constrained")
    for place, contest in enumerate(contests, start=1):
        _panel(figure.add_subplot(rows, columns, place), contest)
    figure.supxlabel("steps in violation, with 95% interval", fontsize="medium")
    figure.supylabel(f"cost relative to the {YARDSTICK}", fontsize="medium")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right upper", frameon=False)
    return figure


def _family(name: str) -> str:
    return "min-MSE" if name in CURVE else name


def _panel(axis: Axes, contest: Contest) -> None:
    for place, family in enumerate(dict.fromkeys(map(_family, LINEUP))):
        rows = [row.summary for name, row in contest.results.items() if _family(name) == family]
        if not rows:
            continue
        color = _COLORS[place]
        rates, costs = [row.violation_rate for row in rows], [row.relative_cost for row in rows]
        style = "-" if len(rows) > 1 else ""
        axis.plot(rates, costs, _MARKERS[place] + style, color=color, label=family, clip_on=False)
        for row in rows:
            axis.plot(row.violation_interval, [row.relative_cost] * 2, color=color, alpha=0.25)
            if row.confidence is not None and family == "min-MSE":
                point = row.violation_rate, row.relative_cost
                label = f"{row.confidence:.0%}"
                axis.annotate(label, point, (6, 2), textcoords="offset points", size="small")
    axis.set_title(contest.plant, fontsize="medium")
    axis.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    if axis.dataLim.y1 > 10:
        axis.set_yscale("log")
    axis.margins(y=0.08)
    axis.grid(alpha=0.25)
