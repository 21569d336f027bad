"""The picture that `LTIEnv.render` returns."""

from collections.abc import Sequence

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ddmpc.arguments import Array


def draw_frame(
    recent: Sequence[Array], step: int, output_names: Sequence[str], input_names: Sequence[str]
) -> NDArray[np.uint8]:
    """Draw the rows up to `step`, each holding the outputs and then the action that led to them."""
    rows = np.reshape(recent, (-1, len(output_names) + len(input_names)))
    steps = np.arange(step + 1 - len(rows), step + 1)
    figure = Figure(figsize=(6.4, 4.0), dpi=100)
    canvas = FigureCanvasAgg(figure)
    upper, lower = figure.subplots(2, sharex=True)
    upper.plot(steps, rows[:, : len(output_names)])
    lower.plot(steps, rows[:, len(output_names) :], drawstyle="steps-pre")
    for axis, names, title in ((upper, output_names, "outputs"), (lower, input_names, "actions")):
        axis.set_ylabel(title)
        for text in axis.legend(axis.lines, names, loc="upper left", fontsize="small").get_texts():
            text.set_parse_math(False)
    lower.set_xlabel("step")
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
