"""The picture of `ddmpc check`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddmpc.arguments import Array
from ddmpc.diagnostics.diagnosis import Diagnosis
from ddmpc.plotting.validation import draw_coverage, draw_fit, draw_predictions

_POINTS = 2000  # beyond this a signal is drawn as its envelope
_VERDICTS = {
    "good": ("good enough for control", "C2"),
    "usable": ("usable for control, with warnings", "C1"),
    "unusable": ("not good enough for control", "C3"),
}


def plot_diagnosis(diagnosis: Diagnosis, title: str) -> Figure:
    """The log on the left and, if a predictor could be fitted, how it did on the right."""
    data, trial = diagnosis.data, diagnosis.trial
    names, signals = data.input_names + data.output_names, (*data.u.T, *data.y.T)
    height = max(1.2 + 1.15 * len(names), 3.6 + 1.5 * data.n_outputs if trial else 0)
    figure = Figure(figsize=(12 if trial else 8, min(height, 60)), layout="constrained")
    verdict, colour = _VERDICTS[diagnosis.verdict]
    figure.suptitle(f"{title}: {verdict}", color=colour, weight="bold", parse_math=False)
    halves = figure.add_gridspec(1, 2 if trial else 1)

    axes = halves[0].subgridspec(len(names), 1).subplots(sharex=True, squeeze=False)[:, 0]
    for k, (ax, name, signal) in enumerate(zip(axes, names, signals, strict=True)):
        _draw_signal(ax, signal, data.breaks, is_input=k < data.n_inputs)
        ax.set_ylabel(name, parse_math=False)
        if trial:
            ax.axvspan(len(trial.training), len(data), color="C0", alpha=0.1, lw=0)
    shaded = "; the shaded part is held out" if trial else ""
    axes[0].set_title(f"Inputs (orange) and outputs (black){shaded}", loc="left", fontsize=10)
    axes[-1].set_xlabel("sample")

    if trial:
        outputs, result = trial.predictor.n_outputs, trial.validation
        grid = halves[1].subgridspec(outputs + 1, 2, height_ratios=[1] * outputs + [1.1])
        first_row = len(trial.training) - trial.predictor.past
        draw_predictions(
            [figure.add_subplot(grid[k, :]) for k in range(outputs)], result, first_row
        )
        draw_fit(figure.add_subplot(grid[-1, 0]), result)
        draw_coverage(figure.add_subplot(grid[-1, 1]), result)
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
