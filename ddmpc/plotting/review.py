"""The picture of a controller's design."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from ddmpc.arguments import Array
from ddmpc.plotting.labels import label, name_panel

_IN_VIEW = -2.0, 3.0  # of the reference's step, so that an unstable loop leaves the picture


def plot_review(
    response: Array, band: Array, tracking: Array, inputs: Sequence[str], outputs: Sequence[str]
) -> Figure:
    """A row per output: its response to a step of each input, and to a step of its reference.

    Args:
        response, band: Shaped (time, outputs, inputs); the band is a half-width.
        tracking: The closed loop on the fitted model, then on other plants that the log allows:
            (models, time, outputs).
    """
    size = 1.5 + 2.8 * (len(inputs) + 1), 1.2 + 1.9 * len(outputs)
    figure, axes = plt.subplots(
        len(outputs), len(inputs) + 1, sharex="col", squeeze=False, figsize=size
    )
    figure.set_layout_engine("constrained")
    time = np.arange(len(response))
    for i, (*panels, loop) in enumerate(axes):
        name_panel(panels[0], label(outputs[i], f"output {i}"))
        for j, ax in enumerate(panels):
            center, half = response[:, i, j], band[:, i, j]
            ax.axhline(0, color="0.8", lw=0.8)
            (line,) = ax.plot(time, center, color="C0")
            shade = ax.fill_between(time, center - half, center + half, color="C0", alpha=0.25)
        loop.axhline(1, color="k", ls=":", lw=1)
        others = loop.plot(tracking[1:, :, i].T, color="C1", lw=0.8) if len(tracking) > 1 else []
        loop.plot(tracking[0, :, i], color="C0")
        loop.set_ylim(*np.clip(loop.get_ylim(), *_IN_VIEW))
    titles = [f"unit step of {label(name, f'input {j}')}" for j, name in enumerate(inputs)]
    for top, bottom, title in zip(axes[0], axes[-1], [*titles, "closed loop"], strict=True):
        top.set_title(title, fontsize=10, parse_math=False)
        bottom.set_xlabel("samples")
    handles = [line, shade, *others[:1]]
    names = ["fitted model", "95% band", "other plants"][: len(handles)]
    figure.legend(handles, names, loc="outside upper center", ncols=3, frameon=False)
    return figure
