"""The picture of one prediction."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ddmpc.arguments import as_signal
from ddmpc.uncertainty import Prediction


def plot_prediction(
    prediction: Prediction, confidence: float, measured: bool, actual: ArrayLike | None
) -> Figure:
    """One panel per output, with the prediction inside its two bands."""
    horizon, outputs = prediction.y.shape
    truth = None if actual is None else as_signal(actual, "actual", (horizon, outputs))
    level = f"{100 * confidence:g}%"
    bands = [
        (prediction.region(confidence, measured).bounds(), 0.12, f"{level} region, whole horizon"),
        (prediction.band(confidence, measured), 0.3, f"{level} band, each step"),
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
        ax.plot(steps, prediction.y[:, channel], ".-", color="C0", label="prediction")
        if truth is not None:
            ax.plot(steps, truth[:, channel], "kx", markersize=5, label="actual")
        ax.set_ylabel(prediction.output_names[channel], parse_math=False)
    ax.set_xlabel("steps ahead")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure
