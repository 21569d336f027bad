"""The picture of a predictor on held-out data."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from ddmpc.arguments import Array
from ddmpc.plotting.labels import label, name_panel


def plot_validation(
    *,
    rows: Array,
    traces: Array,
    fit: Array,
    coverage_curve: Array,
    confidence: float,
    coverage: float,
    names: Sequence[str],
    figure: FigureBase | None = None,
) -> Figure:
    """One panel per output, above the fit by step and the coverage by confidence.

    Args:
        rows: The sample that each row of the traces belongs to.
        traces: The measured outputs, their prediction a whole horizon before, and the low and
            high side of its band, shaped (4, rows, outputs).
        fit: In percent, shaped (horizon, outputs).
        coverage_curve: Confidence levels, and the coverage at each, shaped (2, levels).
        confidence: Of the band.
        coverage: At that confidence.
        names: One per output.
        figure: An empty figure or subfigure to draw on.
    """
    outputs, names = len(names), [label(name, f"output {k}") for k, name in enumerate(names)]
    if figure is None:
        figure = plt.figure(figsize=(9, 3.2 + 1.9 * outputs), layout="constrained")
    grid = figure.add_gridspec(outputs + 1, 2, height_ratios=[1] * outputs + [1.3])
    axes = [figure.add_subplot(grid[k, :]) for k in range(outputs)]
    _draw_predictions(axes, rows, traces, len(fit), confidence, names)
    _draw_fit(figure.add_subplot(grid[-1, 0]), fit, names)
    _draw_coverage(figure.add_subplot(grid[-1, 1]), coverage_curve, confidence, coverage)
    return axes[0].figure.figure


def _draw_predictions(
    axes: list[Axes],
    rows: Array,
    traces: Array,
    horizon: int,
    confidence: float,
    names: Sequence[str],
) -> None:
    gaps = np.flatnonzero(np.diff(rows) > 1) + 1  # no line crosses a break
    rows = np.insert(rows, gaps, np.nan)
    measured, predicted, low, high = np.insert(traces, gaps, np.nan, axis=1)
    band = f"{100 * confidence:g}% band"
    for k, ax in enumerate(axes):
        ax.fill_between(rows, low[:, k], high[:, k], color="C0", alpha=0.25, lw=0, label=band)
        ax.plot(rows, predicted[:, k], color="C0", lw=1.2, label=f"{horizon} steps ahead")
        ax.plot(rows, measured[:, k], "k.", markersize=2.5, label="measured")
        name_panel(ax, names[k])
        ax.margins(x=0)
    axes[0].set_title("Held-out data", loc="left", fontsize=10)
    axes[0].legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0, fontsize=9
    )
    axes[-1].set_xlabel("sample")


def _draw_fit(ax: Axes, fit: Array, names: Sequence[str]) -> None:
    """The fit of each output against the number of steps ahead."""
    steps = np.arange(1, len(fit) + 1)
    lines = ax.plot(steps, fit, ".-")
    # A legend hides labels that start with an underscore, so they are set afterwards.
    legend = ax.legend(lines, ["output"] * len(lines), frameon=False, fontsize=9)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    lowest = np.nanmin(fit, initial=0)
    ax.set(xlabel="steps ahead", ylabel="fit (%)", ylim=(1.05 * lowest, 102))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_coverage(ax: Axes, curve: Array, confidence: float, coverage: float) -> None:
    """The share of windows in the region against the share that it promises."""
    ax.plot([50, 100], [50, 100], ":", color="0.4", label="as promised")
    ax.plot(*(100 * curve), color="C0")
    point = f"{coverage:.0%} at {100 * confidence:g}%"
    ax.plot(100 * confidence, 100 * coverage, "o", color="C0", label=point)
    ax.set(xlabel="confidence (%)", ylabel="windows in the region (%)")
    ax.legend(frameon=False, fontsize=9)
