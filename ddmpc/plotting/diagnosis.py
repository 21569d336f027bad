"""The picture of `ddmpc check`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddmpc.arguments import Array
from ddmpc.plotting.labels import label, name_panel

_POINTS = 2000  # beyond this a signal is drawn as its envelope
_VERDICTS = {
    "good": ("good enough for control", "C2"),
    "usable": ("usable for control, with warnings", "C1"),
    "unusable": ("not good enough for control", "C3"),
}


def plot_diagnosis(
    u: Array,
    y: Array,
    names: Sequence[str],
    breaks: tuple[int, ...],
    title: str,
    verdict: str,
    held_out_from: int | None,
) -> Figure:
    """The log and, if rows were held out, an empty `subfigs[1]` beside it for their validation."""
    tested, n_u, n_y = held_out_from is not None, u.shape[1], y.shape[1]
    height = max(1.2 + 1.15 * len(names), 3.6 + 1.5 * n_y if tested else 0)
    labels = [
        label(name, f"input {k}" if k < n_u else f"output {k - n_u}")
        for k, name in enumerate(names)
    ]
    margin = 0.08 * max(len(line) for text in labels for line in text.split("\n"))
    width = 2 * (5.5 + margin) if tested else 7.5 + margin
    figure = Figure(figsize=(width, min(height, 60)), layout="constrained")
    words, colour = _VERDICTS[verdict]
    figure.suptitle(f"{title}: {words}", color=colour, weight="bold", parse_math=False)
    left = figure.subfigures(1, 2 if tested else 1, squeeze=False)[0, 0]

    axes = left.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for k, (ax, text, signal) in enumerate(zip(axes, labels, (*u.T, *y.T), strict=True)):
        _draw_signal(ax, signal, breaks, is_input=k < n_u)
        name_panel(ax, text)
        if tested:
            ax.axvspan(held_out_from, len(u), color="C0", alpha=0.1, lw=0)
    shaded = "; the shaded part is held out" if tested else ""
    axes[0].set_title(f"Inputs (orange) and outputs (black){shaded}", loc="left", fontsize=10)
    axes[-1].set_xlabel("sample")
    return figure


def _draw_signal(ax: Axes, signal: Array, breaks: tuple[int, ...], is_input: bool) -> None:
    colour = "C1" if is_input else "k"
    if len(signal) > 2 * _POINTS:
        rows = np.linspace(0, len(signal), _POINTS, endpoint=False).astype(int)
        low, high = np.minimum.reduceat(signal, rows), np.maximum.reduceat(signal, rows)
        ax.fill_between(rows, low, high, color=colour, lw=0.7)
    else:
        ax.plot(signal, color=colour, lw=0.7, drawstyle="steps-post" if is_input else "default")
    if breaks:
        shown = breaks[:: -(-len(breaks) // _POINTS)]
        ax.vlines(shown, 0, 0.08, color="C3", lw=1, transform=ax.get_xaxis_transform())
    ax.margins(x=0)
