"""The experiment that would give a log fit for control."""

import math
from dataclasses import dataclass

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.diagnostics.findings import by_channel, duration
from ddmpc.diagnostics.response import Response
from ddmpc.diagnostics.trial import Trial

_HOLDS = 80  # coin flips, so about half as many moves
_LEAST_SAMPLES = 600
_WANTED_NOISE = 0.1  # of an output's standard deviation
_MOST_WIDENING = 5


@dataclass(frozen=True)
class Experiment:
    """An independent random binary signal on each input, in the terms of `collect`.

    Attributes:
        center: One per input.
        amplitude: One per input; None for one that never moved, so has no known scale.
        dither: The signal is to be added to a controller's output.
    """

    samples: int
    hold: int
    center: list[float]
    amplitude: list[float | None]
    dither: bool
    description: str


def design_experiment(
    data: Trajectory,
    response: Response | None,
    trial: Trial | None,
    feedback: bool,
    wanting: set[str],
) -> Experiment:
    """Size the experiment from what the log does tell: the plant's speed, range and noise.

    Args:
        wanting: The topics of the findings that call for it.
    """
    longer = "length" in wanting and not data.breaks
    rise = response.rise if response else None
    drifts = response is not None and not response.unresponsive and rise is None
    hold = 3 if rise is None else max(round(rise / 4), 1)
    channels = data.n_inputs + data.n_outputs
    samples = max(_LEAST_SAMPLES, _HOLDS * hold, 200 * channels, 2 * len(data) * longer)
    unit = 10 ** (int(math.log10(samples)) - 1)
    samples = math.ceil(samples / unit) * unit

    widening = 1
    if trial is not None:
        error = trial.predictor.noise_std
        if "fit" in wanting and not wanting & {"change", "excitation", "length"}:
            error = np.maximum(error, trial.validation.rmse[-1] / 2)  # disturbances
        share = np.max(error / np.maximum(trial.training.y.std(axis=0), 1e-300))
        widening = int(np.clip(np.round(share / _WANTED_NOISE), 1, _MOST_WIDENING))
    low, high = data.u.min(axis=0), data.u.max(axis=0)
    reach = data.u.std(axis=0) * widening if feedback else (high - low) / 2
    center = np.zeros(len(low)) if feedback else (low + high) / 2
    if feedback:
        sizes = [f"+-{size:.2g}" if size else "as large as is safe" for size in reach]
        start = "Keep the controller on, and add to each input its own random binary signal (PRBS)"
    else:
        sizes = [
            f"between {a:.6g} and {b:.6g}" if a < b else f"as far around {a:.6g} as is safe"
            for a, b in zip(*_rounded(low, high), strict=True)
        ]
        start = "Switch each input at random between two levels (PRBS), each on its own"
    text = (
        f"{start}: {by_channel(data.input_names, sizes)}. Draw anew every "
        f"{duration(hold, data.sample_time)}, and record {duration(samples, data.sample_time)} "
        "without a gap."
    )
    if widening > 1 and not feedback:
        text += f" If the plant allows it, set the levels {widening} times as far apart."
        reach = reach * widening
    if drifts and not feedback:
        text += " If an output runs away, add the signal to a gentle controller."
    amplitude = [float(size) or None for size in reach]
    return Experiment(samples, hold, center.tolist(), amplitude, feedback, text)


def _rounded(low: Array, high: Array) -> Array:
    """Both ends, to about three digits of the distance between them."""
    step = 10 ** (np.floor(np.log10(np.where(high > low, high - low, 1))) - 2)
    return np.where(high > low, np.round(np.array([low, high]) / step) * step, low)
