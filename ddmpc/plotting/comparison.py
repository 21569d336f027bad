"""The figures of a comparison, each as wide as a journal's column."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, PercentFormatter

from ddmpc.arguments import Array

_COLUMN, _POINTS = 3.4, 8  # inches, and the size of all text
_DPI = 160  # so that a figure this small is sharp in a notebook
_RATE_LABEL = "steps in violation"
_MARKERS = "osD^vP*"


def plot_comparison(
    labels: Sequence[str],
    scores: Array,
    run_scores: Sequence[Array],
    rates: Array | None,
    step_times: Array,
    score_label: str,
) -> Figure:
    """Three panels with a row per controller: its score, violations and step time.

    A row of `scores` or `rates` holds a value, then the two ends of its interval. With no `rates`,
    their panel is left out.
    """
    labels, count = [_wrapped(label, 24) for label in labels], 2 + (rates is not None)
    figure = _figure(count * _panel_height(labels))
    score, *middle, time = figure.subplots(count, 1)
    for place, values in enumerate(run_scores):
        score.plot(values, np.full(len(values), place), "|", color="tab:blue", alpha=0.4)
    _rows(score, labels, scores, "tab:blue", score_label)
    _scale(score.xaxis, np.concatenate([scores[:, 0], *run_scores]))
    if rates is not None:
        _rows(middle[0], labels, rates, "firebrick", _RATE_LABEL)
        _percent(middle[0].xaxis)
    _rows(time, labels, 1e3 * step_times[:, None], "0.3", "median step (ms)")
    _scale(time.xaxis, 1e3 * step_times)
    if time.get_xscale() == "linear":
        time.set_xlim(0, 1.05 * time.get_xlim()[1])
    return figure


def plot_tradeoff(
    names: Sequence[str],
    scores: Array,
    rates: Array,
    confidences: Array,
    score_label: str,
    axis: Axes | None,
) -> Figure:
    """`scores` against `rates`, both as in `plot_comparison`. No confidence is NaN."""
    families, own = _families(names, confidences), axis is None
    if axis is None:
        axis = _figure(2.5 + 0.09 * len(families)).subplots()
    curves = []
    for (label, rows), marker in zip(families, cycle(_MARKERS)):
        style = {"marker": marker, "markersize": 4, "ls": "-" if len(rows) > 1 else ""}
        (curve,) = axis.plot(rates[rows, 0], scores[rows, 0], label=label, **style)  # type: ignore[arg-type]
        curves.append(curve)
        for row in rows:
            (rate, *across), (score, *upright) = rates[row], scores[row]
            axis.plot(across, [score] * 2, [rate] * 2, upright, color=curve.get_color(), alpha=0.3)
            if np.isfinite(confidences[row]):
                text = f"{100 * confidences[row]:g}%"
                axis.annotate(text, (rate, score), (4, 3), textcoords="offset points", size=_POINTS)
    _name(axis, _RATE_LABEL, score_label)
    _percent(axis.xaxis)
    _scale(axis.yaxis, scores[:, 0])
    _legend(axis, curves, outside=own)
    return axis.figure.figure


def plot_sweep(panels: Mapping[tuple[str, str], Mapping[str, list]]) -> Figure:
    """A panel for each (title, name of the score), from rows of (samples, score, low, high).

    With several lengths of log each controller is a curve over those. With one, it is a row.
    """
    names = list(dict.fromkeys(name for curves in panels.values() for name in curves))
    swept = any(len(rows) > 1 for curves in panels.values() for rows in curves.values())
    labels = [[_wrapped(name, 24) for name in curves] for curves in panels.values()]
    heights = [2.1 if swept else 0.2 + _panel_height(each) for each in labels]
    figure, lines = _figure(sum(heights) + 0.1 * swept * len(names)), {}
    axes = figure.subplots(len(panels), 1, squeeze=False, height_ratios=heights)[:, 0]
    for axis, ((title, score), curves), rows in zip(axes, panels.items(), labels, strict=True):
        axis.set_title(_wrapped(title, 34), size=_POINTS, parse_math=False)
        points = np.concatenate(list(curves.values()))
        if not swept:
            _rows(axis, rows, points[:, 1:], "tab:blue", score)
            _scale(axis.xaxis, points[:, 1])
            continue
        for name, curve in curves.items():
            (samples, mean, low, high), k = np.transpose(sorted(curve)), names.index(name)
            marker = _MARKERS[k % len(_MARKERS)]
            (lines[name],) = axis.plot(samples, mean, marker=marker, ms=4, c=f"C{k}", label=name)
            axis.fill_between(samples, low, high, color=f"C{k}", alpha=0.15, linewidth=0)
        _name(axis, "samples in the log", score)
        lengths = np.unique(points[:, 0])
        _scale(axis.xaxis, lengths)
        if np.diff(np.log(lengths)).min(initial=np.inf) > np.ptp(np.log(lengths)) / 7:
            axis.set_xscale("log")  # each has room for a tick of its own
            axis.set_xticks(lengths, [f"{length:.0f}" for length in lengths])
            axis.xaxis.set_minor_locator(NullLocator())
        _scale(axis.yaxis, points[:, 1])
    if swept:
        _legend(axes[0], list(lines.values()), outside=True)
    return figure


def _figure(height: float) -> Figure:
    return plt.figure(figsize=(_COLUMN, height), dpi=_DPI, layout="constrained")


def _panel_height(labels: Sequence[str]) -> float:
    lines = max(label.count("\n") + 1 for label in labels)
    return 0.55 + len(labels) * (0.05 + 0.13 * lines)


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width, max_lines=3, placeholder="…")


def _rows(axis: Axes, labels: Sequence[str], values: Array, colour: str, name: str) -> None:
    """A row for each label, with a dot at its first value and a bar between the others."""
    places = np.arange(len(labels))
    if values.shape[1] > 1:
        axis.plot(values[:, 1:].T, [places, places], color=colour, alpha=0.5)
    axis.plot(values[:, 0], places, "o", color=colour, markersize=4)
    axis.set_yticks(places, labels, parse_math=False)
    axis.set_ylim(len(labels) - 0.5, -0.5)
    _name(axis, name, "")


def _name(axis: Axes, across: str, upright: str) -> None:
    axis.set_xlabel(_wrapped(across, 32), size=_POINTS, parse_math=False)
    axis.set_ylabel(_wrapped(upright, 26), size=_POINTS, parse_math=False)
    axis.tick_params(labelsize=_POINTS)
    for side in (axis.xaxis, axis.yaxis):
        side.get_offset_text().set_fontsize(_POINTS)
    axis.grid(alpha=0.25)


def _scale(side: Axis, values: Array) -> None:
    """Few ticks, so that their labels cannot touch; logarithmic if the values span a decade."""
    values = values[np.isfinite(values)]
    if not len(values) or not 0 < 10 * values.min() < values.max():
        side.set_major_locator(MaxNLocator(3 if side.axis_name == "x" else 5))  # type: ignore[attr-defined]
        return
    low, high = values.min() / 1.5, 1.5 * values.max()  # an interval may reach down to zero
    side.axes.set(**{f"{side.axis_name}scale": "log", f"{side.axis_name}lim": (low, high)})  # type: ignore[attr-defined]
    side.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,), numticks=5))
    side.set_minor_locator(NullLocator())
    side.set_major_formatter("{x:g}")


def _percent(side: Axis) -> None:
    side.set_major_locator(MaxNLocator(3))
    side.set_major_formatter(PercentFormatter(1))


def _legend(axis: Axes, lines: Sequence, outside: bool) -> None:
    """In a figure of our own it goes above the panels, where it hides no point."""
    labels = [_wrapped(line.get_label(), 20) for line in lines]
    if outside:
        legend = axis.figure.legend(
            lines, labels, loc="outside upper center", ncols=2, fontsize=_POINTS
        )
    else:
        legend = axis.legend(lines, labels, fontsize=_POINTS)
    for text in legend.get_texts():
        text.set_parse_math(False)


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
