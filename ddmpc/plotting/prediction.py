"""The picture of one prediction."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ddmpc.arguments import Array


def plot_prediction(
    y: Array,
    region: tuple[Array, Array],
    band: tuple[Array, Array],
    actual: Array | None,
    confidence: float,
    names: Sequence[str],
) -> Figure:
    """One panel per output, with the prediction `y` inside its two (low, high) bands."""
    horizon, outputs = y.shape
    level = f"{100 * confidence:g}%"
    bands = [
        (region, 0.12, f"{level} region, whole horizon"),
        (band, 0.3, f"{level} band, each step"),
    ]
    steps = np.arange(1, horizon + 1)
    figure, axes = plt.subplots(
        outputs, sharex=True, squeeze=False, figsize=(7, 1.2 + 2 * outputs), layout="constrained"
    )
    for channel, ax in enumerate(axes[:, 0]):
        for (low, high), alpha, label in bands:
            ax.fill_between(
                steps, low[:, channel], high[:, channel], color="C0", alpha=alpha, lw=0, label=label
            )
        ax.plot(steps, y[:, channel], ".-", color="C0", label="prediction")
        if actual is not None:
            ax.plot(steps, actual[:, channel], "kx", markersize=5, label="actual")
        ax.set_ylabel(names[channel], parse_math=False)
    ax.set_xlabel("steps ahead")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure
