"""The figures of a comparison."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ddmpc.arguments import Array

_RATE_LABEL = "steps in violation, with 95% interval"


def plot_comparison(
    labels: Sequence[str],
    costs: Array,
    run_costs: Sequence[Array],
    rates: Array,
    step_times: Array,
    yardstick: str,
) -> Figure:
    """A row per controller: its relative cost, overall and by run, violations and step time.

    A row of `rates` holds a violation rate, then the two ends of its interval.
    """
    figure = plt.figure(figsize=(10, 1.2 + 0.4 * len(labels)), layout="constrained")
    cost, rate, time = figure.subplots(1, 3, sharey=True, width_ratios=(3, 3, 2))
    places = np.arange(len(labels))
    for place, ratios in enumerate(run_costs):
        cost.plot(ratios, np.full(len(ratios), place), "|", color="tab:blue", alpha=0.4)
    cost.plot(costs, places, "o", color="tab:blue")
    rate.plot(rates[:, 1:].T, [places, places], color="firebrick", alpha=0.5)
    rate.plot(rates[:, 0], places, "o", color="firebrick")
    time.plot(1e3 * step_times, places, "o", color="0.3")
    cost.set_yticks(range(len(labels)), labels, parse_math=False)
    cost.set_ylim(len(labels) - 0.5, -0.5)
    cost.axvline(1, color="0.5", linewidth=0.8)
    cost.set_xlabel(f"cost relative to {yardstick}", parse_math=False)
    if _spans_a_decade(cost.dataLim.intervalx):
        cost.set_xscale("log")
    rate.set_xlabel(_RATE_LABEL)
    rate.xaxis.set_major_formatter(PercentFormatter(1))
    time.set_xlabel("median step (ms)")
    if _spans_a_decade(time.dataLim.intervalx):
        time.set_xscale("log")
    else:
        time.set_xlim(0, 1.05 * time.get_xlim()[1])
    for axis in figure.axes:
        axis.grid(alpha=0.25)
    return figure


def plot_tradeoff(
    names: Sequence[str],
    costs: Array,
    rates: Array,
    confidences: Array,
    yardstick: str,
    axis: Axes | None,
) -> Figure:
    """Relative cost against `rates`, as in `plot_comparison`. No confidence is NaN."""
    if axis is None:
        axis = plt.figure(figsize=(7, 4.5), layout="constrained").subplots()
    curves = []
    for (label, rows), marker in zip(_families(names, confidences), cycle("osD^vP*")):
        style = "-" if len(rows) > 1 else ""
        (curve,) = axis.plot(rates[rows, 0], costs[rows], marker=marker, ls=style, label=label)
        curves.append(curve)
        for row in rows:
            axis.plot(rates[row, 1:], [costs[row]] * 2, color=curve.get_color(), alpha=0.3)
            if np.isfinite(confidences[row]):
                axis.annotate(
                    f"{100 * confidences[row]:g}%",
                    (rates[row, 0], costs[row]),
                    (5, 4),
                    textcoords="offset points",
                    fontsize="small",
                )
    axis.set_xlabel(_RATE_LABEL)
    axis.xaxis.set_major_formatter(PercentFormatter(1))
    axis.set_ylabel(f"cost relative to {yardstick}", parse_math=False)
    if _spans_a_decade(axis.dataLim.intervaly):
        axis.set_yscale("log")
    axis.grid(alpha=0.25)
    for text in axis.legend(handles=curves, fontsize="small").get_texts():
        text.set_parse_math(False)
    return axis.figure.figure


def _families(names: Sequence[str], confidences: Array) -> list[tuple[str, list[int]]]:
    """Labelled curves, each the rows of controllers that differ only in their confidence."""
    groups: dict[tuple[str, bool], list[int]] = defaultdict(list)
    for row, name in enumerate(names):
        tuned = bool(np.isfinite(confidences[row]))
        stem = re.sub(r"(\bp\s*=\s*)?\d[\d.]*\s*%?", "", name).replace("()", "").strip(" ,=:@-_")
        groups[stem if tuned else name, tuned].append(row)
    families = []
    for (stem, _), rows in groups.items():
        if len(set(confidences[rows])) == len(rows) > 1:
            families.append((stem or "by confidence", sorted(rows, key=confidences.item)))
        else:
            families += [(names[row], [row]) for row in rows]
    return families


def _spans_a_decade(interval: np.ndarray) -> bool:
    low, high = interval
    return bool(0 < 10 * low < high)
