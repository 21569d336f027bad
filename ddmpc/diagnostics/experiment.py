"""The experiment that would give a log fit for control."""

import math
from dataclasses import dataclass

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.screening.wording import by_channel, duration, quoted

_HOLDS = 80  # draws, so at least half as many moves
_LEAST_SAMPLES = 600
_WANTED_ERROR = 0.1  # of what an output does in answer to the inputs
_MOST_WIDENING = 5


@dataclass(frozen=True)
class Experiment:
    """An independent random signal on each input that can be chosen, in the terms of `collect`.

    Attributes:
        excitation: "prbs" where the log lacks power, else "uniform", which shows a nonlinearity.
        center: One per input, measured disturbances apart.
        amplitude: Likewise; None for an input that never moved, so has no known scale.
        dither: The signal is to be added to a controller's output.
    """

    samples: int
    excitation: str
    hold: int
    center: list[float]
    amplitude: list[float | None]
    dither: bool
    description: str


def design_experiment(
    data: Trajectory,
    moves: dict[str, int],
    wanting: set[str],
    *,
    time_constant: int | None,
    runs_away: bool,
    error_share: float,
    feedback: bool,
) -> Experiment:
    """Size the experiment from what the log does tell: the plant's speed, range and noise.

    It is never shorter or weaker than the log, and moves at least `_HOLDS` / 2 times.

    Args:
        moves: How often each input that can be chosen moves in the log.
        wanting: The topics of the findings that call for it.
        time_constant: In samples, if known.
        runs_away: The plant was not seen to settle.
        error_share: Noise or disturbances, as a share of the outputs' answer to the inputs.
    """
    widening = int(np.clip(np.round(error_share / _WANTED_ERROR), 1, _MOST_WIDENING))
    weak = widening > 1 or bool(wanting & {"noise", "response"})
    hold = 3 if time_constant is None else max(round(time_constant / (2 if weak else 4)), 1)
    if "excitation" not in wanting:  # Quicker moves than the log's would shift the outputs less.
        own = round(len(data) / (2 * max(*moves.values(), 1)))
        hold = max(hold, min(own, 2 * (time_constant or own)))
    longer = not data.breaks and not wanting <= {"change"} and "excitation" not in wanting
    channels = data.n_inputs + data.n_outputs
    samples = max(_LEAST_SAMPLES, _HOLDS * hold, 200 * channels, len(data) * (1 + longer))
    unit = 10 ** (int(math.log10(samples)) - 1)
    samples = math.ceil(samples / unit) * unit

    u = data.u[:, [data.input_names.index(name) for name in moves]]
    low, high = u.min(axis=0), u.max(axis=0)
    reach = (u.std(axis=0) if feedback else (high - low) / 2) * widening
    center = np.zeros(len(low)) if feedback else (low + high) / 2
    # Random levels have a third of the power of two, which must not be less than the log has.
    binary = feedback or weak or bool(np.any(u.var(axis=0) > 1.2 * reach**2 / 3))
    if feedback:
        sizes = [f"+-{size:.2g}" if size else "as large as is safe" for size in reach]
        start = "Keep the controller on, and add to each input its own random binary signal (PRBS)"
    else:
        sizes = [
            f"between {a:.6g} and {b:.6g}" if a < b else f"as far around {a:.6g} as is safe"
            for a, b in zip(*_rounded(low, high), strict=True)
        ]
        levels = "between two levels (PRBS)" if binary else "to random levels"
        start = f"Switch each input {'at random ' * binary}{levels}, each on its own"
    text = (
        f"{start}: {by_channel(moves, sizes)}. Draw anew every "
        f"{duration(hold, data.sample_time).removeprefix('1 ')}, and record "
        f"{duration(samples, data.sample_time)} without a gap."
    )
    if widening > 1 and not feedback:
        text += f" If the plant allows it, set the levels {widening} times as far apart."
    if runs_away and not feedback:
        text += " If an output runs away, add the signal to a gentle controller."
    if measured := [name for name in data.input_names if name not in moves]:
        text += f" Only record {quoted(measured)}."
    amplitude = [float(size) or None for size in reach]
    kind = "prbs" if binary else "uniform"
    return Experiment(samples, kind, hold, center.tolist(), amplitude, feedback, text)


def _rounded(low: Array, high: Array) -> Array:
    """Both ends, to about three digits of the distance between them."""
    step = 10 ** (np.floor(np.log10(np.where(high > low, high - low, 1))) - 2)
    return np.where(high > low, np.round(np.array([low, high]) / step) * step, low)
