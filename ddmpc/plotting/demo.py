"""The picture of `ddmpc demo`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ddmpc.arguments import Array


def plot_demo(
    names: Sequence[str], signals: Array, limit: float, target: float, samples: int
) -> Figure:
    """A panel per run, whose `signals` are the true level, the measurements and the margins."""
    figure = Figure(figsize=(9.5, 3.9), layout="constrained")
    figure.suptitle(
        f"A tank is told to fill beyond its limit. The controller has {samples} noisy samples "
        "and no model.",
        fontsize=11,
    )
    axes = figure.subplots(1, 2, sharey=True)
    for ax, name, (level, measured, margins) in zip(axes, names, signals, strict=True):
        steps = np.arange(len(level))
        over = level > limit
        ax.axhline(target, color="0.4", linestyle=":")
        ax.axhline(limit, color="C3")
        ax.text(1, target + 0.002, "target", color="0.4", va="bottom")
        ax.text(1, limit + 0.002, "limit", color="C3", va="bottom")
        if margins.any():
            tightened = limit - margins[:-1]
            label = "margin, learnt from the data"
            ax.fill_between(steps[1:], tightened, limit, color="C2", alpha=0.2, lw=0, label=label)
        ax.plot(steps, measured, ".", color="0.65", markersize=4, label="measured")
        ax.plot(steps, level, color="C0", linewidth=2, label="true level")
        if over.any():
            ax.plot(steps[over], level[over], "o", color="C3", markersize=4, label="over the limit")
        ax.set_title(
            f"{name}\nover the limit in {over.mean():.0%} of steps", fontsize=11, weight="bold"
        )
        ax.set(xlabel="step", xlim=(0, len(level)), ylim=(limit - 0.13, target + 0.02))
        ax.legend(loc="lower right", frameon=False)
    axes[0].set_ylabel("level of tank 2")
    return figure
