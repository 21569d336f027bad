"""The picture of a predictor on held-out data."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ddmpc.diagnostics import Validation


def plot_validation(validation: Validation) -> Figure:
    """One panel per output, above the fit by step and the coverage by confidence."""
    outputs = len(validation.output_names)
    figure = plt.figure(figsize=(9, 3.2 + 1.9 * outputs), layout="constrained")
    grid = figure.add_gridspec(outputs + 1, 2, height_ratios=[1] * outputs + [1.3])
    draw_predictions([figure.add_subplot(grid[k, :]) for k in range(outputs)], validation)
    draw_fit(figure.add_subplot(grid[-1, 0]), validation)
    draw_coverage(figure.add_subplot(grid[-1, 1]), validation)
    return figure


def draw_predictions(axes: list[Axes], validation: Validation, first_row: int = 0) -> None:
    """Each output as measured, and as predicted a whole horizon before."""
    picture, horizon = validation._picture, len(validation.fit)
    gaps = np.flatnonzero(np.diff(picture.rows) > 1) + 1  # no line crosses a break
    rows, measured, predicted, low, high = (
        np.insert(values, gaps, np.nan, axis=0)
        for values in (
            picture.rows + first_row,
            picture.measured,
            picture.predicted,
            picture.low,
            picture.high,
        )
    )
    band = f"{100 * validation.confidence:g}% band"
    for k, ax in enumerate(axes):
        ax.fill_between(rows, low[:, k], high[:, k], color="C0", alpha=0.25, lw=0, label=band)
        ax.plot(rows, predicted[:, k], color="C0", lw=1.2, label=f"{horizon} steps ahead")
        ax.plot(rows, measured[:, k], "k.", markersize=2.5, label="measured")
        ax.set_ylabel(validation.output_names[k], parse_math=False)
        ax.margins(x=0)
    axes[0].set_title("Held-out data", loc="left", fontsize=10)
    axes[0].legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0, fontsize=9
    )
    axes[-1].set_xlabel("sample")


def draw_fit(ax: Axes, validation: Validation) -> None:
    """The fit of each output against the number of steps ahead."""
    steps = np.arange(1, len(validation.fit) + 1)
    lines = ax.plot(steps, validation.fit, ".-")
    # A legend hides labels that start with an underscore, so they are set afterwards.
    legend = ax.legend(lines, ["output"] * len(lines), frameon=False, fontsize=9)
    for text, name in zip(legend.get_texts(), validation.output_names, strict=True):
        text.set(text=name, parse_math=False)
    lowest = np.nanmin(validation.fit, initial=0)
    ax.set(xlabel="steps ahead", ylabel="fit (%)", ylim=(1.05 * lowest, 102))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def draw_coverage(ax: Axes, validation: Validation) -> None:
    """The share of windows in the region against the share that it promises."""
    picture = validation._picture
    ax.plot([50, 100], [50, 100], ":", color="0.4", label="as promised")
    ax.plot(100 * picture.levels, 100 * picture.coverages, color="C0")
    label = f"{validation.coverage:.0%} at {100 * validation.confidence:g}%"
    ax.plot(100 * validation.confidence, 100 * validation.coverage, "o", color="C0", label=label)
    ax.set(xlabel="confidence (%)", ylabel="windows in the region (%)")
    ax.legend(frameon=False, fontsize=9)
