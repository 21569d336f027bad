"""The figures of a comparison."""

from __future__ import annotations

import re
from collections import defaultdict
from itertools import cycle
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ddmpc.simulation.summary import Summary, paired_costs

if TYPE_CHECKING:
    from ddmpc.simulation.comparison import Comparison

_RATE_LABEL = "steps in violation, with 95% interval"


def plot_comparison(comparison: Comparison) -> Figure:
    """See `Comparison.plot`."""
    summary, base = comparison.summary, comparison.runs_of(comparison.yardstick)
    figure = plt.figure(figsize=(10, 1.2 + 0.4 * len(summary)), layout="constrained")
    cost, rate, time = figure.subplots(1, 3, sharey=True, width_ratios=(3, 3, 2))
    for place, (name, row) in enumerate(summary.items()):
        own, theirs = paired_costs(comparison.runs_of(name), base).T
        ratios = own[theirs > 0] / theirs[theirs > 0]
        cost.plot(ratios, np.full(len(ratios), place), "|", color="tab:blue", alpha=0.4)
        cost.plot(row.relative_cost, place, "o", color="tab:blue")
        rate.plot(row.violation_interval, [place, place], color="firebrick", alpha=0.5)
        rate.plot(row.violation_rate, place, "o", color="firebrick")
        time.plot(1e3 * row.step_time, place, "o", color="0.3")
    labels = [
        f"{name} ({row.failures} of {row.runs} failed)" if row.failures else name
        for name, row in summary.items()
    ]
    cost.set_yticks(range(len(labels)), labels, parse_math=False)
    cost.set_ylim(len(labels) - 0.5, -0.5)
    cost.axvline(1, color="0.5", linewidth=0.8)
    cost.set_xlabel(f"cost relative to {comparison.yardstick}", parse_math=False)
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


def plot_tradeoff(comparison: Comparison, axis: Axes | None) -> Figure:
    """See `Comparison.plot_tradeoff`."""
    if axis is None:
        axis = plt.figure(figsize=(7, 4.5), layout="constrained").subplots()
    curves = []
    for (label, rows), marker in zip(_families(comparison.summary), cycle("osD^vP*")):
        rates, costs = [row.violation_rate for row in rows], [row.relative_cost for row in rows]
        style = "-" if len(rows) > 1 else ""
        (curve,) = axis.plot(rates, costs, marker=marker, linestyle=style, label=label)
        curves.append(curve)
        for row in rows:
            cost = row.relative_cost
            axis.plot(row.violation_interval, [cost, cost], color=curve.get_color(), alpha=0.3)
            if row.confidence is not None:
                axis.annotate(
                    f"{100 * row.confidence:g}%",
                    (row.violation_rate, cost),
                    (5, 4),
                    textcoords="offset points",
                    fontsize="small",
                )
    axis.set_xlabel(_RATE_LABEL)
    axis.xaxis.set_major_formatter(PercentFormatter(1))
    axis.set_ylabel(f"cost relative to {comparison.yardstick}", parse_math=False)
    if _spans_a_decade(axis.dataLim.intervaly):
        axis.set_yscale("log")
    axis.grid(alpha=0.25)
    for text in axis.legend(handles=curves, fontsize="small").get_texts():
        text.set_parse_math(False)
    return axis.figure.figure


def _families(summary: dict[str, Summary]) -> list[tuple[str, list[Summary]]]:
    """Labelled curves, each of controllers that differ only in their confidence."""
    groups: dict[tuple[str, bool], list[str]] = defaultdict(list)
    for name, row in summary.items():
        tuned = row.confidence is not None
        stem = re.sub(r"(\bp\s*=\s*)?\d[\d.]*\s*%?", "", name).replace("()", "").strip(" ,=:@-_")
        groups[stem if tuned else name, tuned].append(name)
    families = []
    for (stem, _), names in groups.items():
        rows = sorted((summary[name] for name in names), key=lambda row: row.confidence or 0)
        if len({row.confidence for row in rows}) == len(rows) > 1:
            families.append((stem or "by confidence", rows))
        else:
            families += [(name, [summary[name]]) for name in names]
    return families


def _spans_a_decade(interval: np.ndarray) -> bool:
    low, high = interval
    return bool(0 < 10 * low < high)
