"""Random inputs for an experiment."""

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, as_count, check_choice, per_channel
from ddmpc.errors import SettingError

# Dither as large as the action space would saturate the policy that it is added to.
_DITHER_SHARE = 0.1
_LONGEST_SHARE = 1 / 16  # of the experiment, so that even the longest hold occurs a few times


def excite(
    rng: np.random.Generator,
    steps: int,
    bounds: tuple[Array, Array],
    kind: str,
    hold: int,
    amplitude: ArrayLike | None,
    center: ArrayLike | None,
    dither: bool,
) -> Array:
    """A (steps, channel) signal of independent channels. See `collect` for the arguments."""
    check_choice(kind, ("multilevel", "uniform", "gaussian", "prbs"), "excitation")
    hold = as_count(hold, "hold")
    offset, scale = center_and_amplitude(bounds, center, amplitude, dither, kind)
    shape = (-(-steps // hold), len(scale))
    if kind == "multilevel":
        unit = np.column_stack([_multilevel(rng, shape[0]) for _ in scale])
    elif kind == "gaussian":
        unit = rng.standard_normal(shape)
    elif kind == "uniform":
        unit = rng.uniform(-1, 1, shape)
    else:
        # Shift-register sequences are shifted copies of each other; coin flips are independent.
        unit = rng.choice(np.array([-1.0, 1.0]), shape)
    return offset + scale * unit[np.arange(steps) // hold]


def center_and_amplitude(
    bounds: tuple[Array, Array],
    center: ArrayLike | None,
    amplitude: ArrayLike | None,
    dither: bool,
    kind: str = "prbs",
) -> tuple[Array, Array]:
    """Those two for each channel, checked, and with `collect`'s defaults."""
    low, high = bounds
    bounded = np.isfinite(low) & np.isfinite(high)
    middle = np.clip(0.0, low + 1, high - 1)
    middle[bounded] = (low[bounded] + high[bounded]) / 2
    if dither:
        offset = per_channel(0.0 if center is None else center, len(low), "center")
    else:
        offset = middle = middle if center is None else _inside(center, low, high)

    if amplitude is None:
        reach = np.minimum(middle - low, high - middle)
        scale = np.where(bounded, reach / (2 if kind == "gaussian" else 1), np.minimum(reach, 1.0))
        scale *= _DITHER_SHARE if dither else 1.0
        if ((scale == 0) & (low < high)).any():
            raise SettingError(
                f"center {middle} lies on the edge of the action space, which leaves no room to "
                "excite. Move it inside, or give an amplitude."
            )
    else:
        scale = per_channel(amplitude, len(low), "amplitude")
        if (scale < 0).any():
            raise SettingError(f"amplitude cannot be negative: {amplitude}.")

    return offset, scale


def switching(rng: np.random.Generator, steps: int, off: float, on: float, run: int) -> Array:
    """A signal that stays off or on for `run` samples or more, and twice that on average."""
    if not np.isfinite([off, on]).all():
        raise SettingError(f"An action in on_off needs two finite bounds, not {off:g} and {on:g}.")
    lengths = run - 1 + rng.geometric(1 / (run + 1), steps // run + 1)
    return np.resize(rng.permutation([off, on]), len(lengths)).repeat(lengths)[:steps]


def overrides(
    rng: np.random.Generator, shape: tuple[int, int], hold: int, share: ArrayLike | None
) -> Array:
    """Dither for inputs that are 0 or 1: ±1, which overrides a policy, this `share` of the time."""
    # Half of the overrides agree with the policy.
    chance = per_channel(2 * _DITHER_SHARE if share is None else share, shape[1], "amplitude")
    if ((chance < 0) | (chance > 1)).any():
        raise SettingError(f"For binary actions amplitude is a share, from 0 to 1, not {chance}.")
    signal = rng.choice([-1.0, 1.0], shape) * (rng.random(shape) < chance)
    return signal[np.arange(shape[0]) // as_count(hold, "hold")]


def _multilevel(rng: np.random.Generator, steps: int) -> Array:
    """Random levels within ±1, each held for 1, 2, 4, ... samples.

    Every length of hold takes up the same share of the time, so each octave gets about the same
    power. The levels follow the arcsine law, which has half the power of two levels, where a
    uniform law has a third.
    """
    holds = 2 ** np.arange(int(np.log2(max(steps * _LONGEST_SHARE, 1))) + 1)
    drawn = rng.permutation(holds.repeat(np.ceil(steps / len(holds) / holds).astype(int)))
    return np.cos(rng.uniform(0, np.pi, len(drawn))).repeat(drawn)[:steps]


def _inside(center: ArrayLike, low: Array, high: Array) -> Array:
    middle = per_channel(center, len(low), "center")
    if ((middle < low) | (middle > high)).any():
        raise SettingError(f"center {middle} lies outside the action space, {low} to {high}.")
    return middle
