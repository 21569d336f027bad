"""Confidence regions of two outputs, as in the paper's figures."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddmpc.arguments import Array


def plot_regions(
    title: str, labels: Sequence[str], captions: Sequence[str], outlines: Array, truth: Array
) -> Figure:
    """A panel for each label with all its regions, and one that overlays the first of each.

    `outlines` is shaped (labels, logs, points, 2). There is room for five labels.
    """
    figure = Figure(figsize=(10, 7), layout="constrained")
    figure.suptitle(title)
    axes = list(figure.subplots(2, 3, sharex=True, sharey=True).flat)
    overlay = axes[len(labels)]
    for index, (label, caption, curves) in enumerate(zip(labels, captions, outlines, strict=True)):
        axes[index].plot(*curves.T, color=f"C{index}", lw=1, alpha=0.8)
        overlay.plot(*curves[0].T, color=f"C{index}", label=label, dashes=(5 + index, index))
        _finish(axes[index], f"{label}: {caption}", truth)
    _finish(overlay, "Together, on the first log", truth)
    for unused in axes[len(labels) + 1 :]:
        unused.set_visible(False)
    figure.legend(
        *overlay.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    return figure


def _finish(ax: Axes, title: str, truth: Array) -> None:
    ax.plot(*truth.ravel(), "k*", markersize=9, label="true response")
    ax.set_title(title, fontsize=9.5)
    ax.set(xlabel="$y_0$", ylabel="$y_1$")
    ax.tick_params(labelbottom=True)
