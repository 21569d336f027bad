"""Noise-free outputs in the units of a wrapped environment's observations.

A gymnasium wrapper changes the observation and leaves `info["y_true"]` alone. That is right for one
that adds noise or a sensor fault, and wrong for one that changes units. No wrapper says which it
is, so this is judged after the run, by what explains the measurements.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.errors import warn
from ddmpc.simulation.global_state import GlobalState, SeedGlobals
from ddmpc.simulation.outputs import flatten

_TRANSPARENT = (
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.TimeLimit,
    SeedGlobals,
)
# A fit is clearly better if it halves the rms error, over this many rows at least. On white noise,
# an offset and a slope do that less than once in 250 runs of ten rows, and 250 000 of twenty.
_CLEARLY, _ROWS = 4.0, 10
_BY_CHANCE = 14.0  # the deviance that two parameters gain on white noise, once in 1000 runs
_LONGEST_DELAY = 100  # samples; it only keeps the search from growing with the square of the run


def in_observed_units(
    env: Any,
    reported: Sequence[Array | None],
    y_true: Array | None,
    y: Array,
    pick: Callable[[Any], Array],
) -> Array | None:
    """The noise-free counterpart of the outputs `y`, or None if it cannot be known.

    Args:
        env: The environment, with its wrappers.
        reported: Each step's `info["y_true"]`.
        y_true: The same as outputs, or None if it has another shape.
        y: The measured outputs, (steps, outputs).
        pick: From an observation to the outputs.
    """
    layers = [layer for layer in _layers(env) if type(layer) not in _TRANSPARENT]
    if not layers or all(value is None for value in reported):
        return y_true
    with GlobalState(0):  # a wrapper that is tried out may draw from it
        converted = _convert(layers, reported, pick, y.shape[1])
    if converted is not None and (y_true is None or _explains(y, converted, y_true, 1.0).any()):
        y_true = converted
    if y_true is None:
        return None
    adapting = any(
        isinstance(layer, wrappers.NormalizeObservation) and layer.update_running_mean
        for layer in layers
    )
    if adapting or (len(y) >= _ROWS and _other_units(y_true, y)):
        names = ", ".join(type(layer).__name__ for layer in layers)
        warn(
            f'The wrappers ({names}) give observations in other units than info["y_true"], so '
            "cost and violations are counted on the noisy measurements. Convert y_true in the "
            "wrapper too, or use a gymnasium.ObservationWrapper that is a fixed function."
        )
        return None
    return y_true


def step_time(env: Any) -> float | None:
    """The seconds that one step takes, with any wrapper's repeats; None if unknown."""
    seconds = getattr(getattr(env, "unwrapped", env), "sample_time", None) or None
    for layer in _layers(env) if seconds else ():
        # As RepeatAction and MaxAndSkipObservation name them.
        seconds *= vars(layer).get("num_repeats", vars(layer).get("_skip", 1))
    return seconds


def _layers(env: Any) -> Iterator[gym.Wrapper]:
    """The wrappers, from the inside out."""
    if isinstance(env, gym.Wrapper):
        yield from _layers(env.env)
        yield env


def _convert(
    layers: list[gym.Wrapper], reported: Sequence[Any], pick: Callable[[Any], Array], outputs: int
) -> Array | None:
    """The reported values after each observation wrapper that is a fixed function, if any is."""
    known = [step for step, value in enumerate(reported) if value is not None]
    values, converted = [reported[step] for step in known], None
    try:
        for layer in layers:
            if isinstance(layer, gym.ObservationWrapper):
                twin = copy.deepcopy(layer, {id(layer.env): layer.env})  # it may have a state
                once, again = (
                    [copy.deepcopy(twin.observation(copy.deepcopy(value))) for value in values]
                    for _ in range(2)
                )
                if all(map(_same, once, again)):
                    values, converted = once, np.full((len(reported), outputs), np.nan)
        if converted is not None:
            converted[known] = np.reshape([pick(value) for value in values], (len(known), outputs))
    except Exception:  # Users' code, given what may not be an observation.
        return None
    return converted


def _same(one: Any, other: Any) -> bool:
    return np.array_equal(flatten(one), flatten(other))


def _other_units(y_true: Array, y: Array) -> bool:
    """Whether a slope and an offset explain `y` clearly better than `y_true` does, even delayed.

    On a ramp, a delay looks like an offset. So does coloured noise in a short run, and a loop that
    holds `y` still against it makes the slope look like zero. So the fit must also be better once
    the errors are whitened.
    """
    rescaled = _rescaled(y_true, y)
    error = np.ma.masked_invalid(y - y_true).anom(axis=0).filled(0)
    pole = np.sum(error[1:] * error[:-1], axis=0) / (np.sum(error**2, axis=0) + 1e-300)
    white_y, white_new, white_old = (x[1:] - pole * x[:-1] for x in (y, rescaled, y_true))
    suspect = _explains(y, rescaled, y_true, _CLEARLY)
    suspect &= _explains(white_y, white_new, white_old, np.exp(_BY_CHANCE / len(y)))
    for delay in range(1, min(len(y) // 4, _LONGEST_DELAY) + 1):
        if suspect.any():
            suspect &= _explains(y[delay:], rescaled[delay:], y_true[:-delay], 1.0)
    return bool(suspect.any())


def _rescaled(y_true: Array, y: Array) -> Array:
    """Each channel of `y_true` with the slope and offset that fit `y` best."""
    fitted = y_true.copy()
    for true, measured, result in zip(y_true.T, y.T, fitted.T, strict=True):
        known = np.isfinite(true) & np.isfinite(measured)
        regressors = np.column_stack([true, np.ones(len(true))])[known]
        result[known] = regressors @ np.linalg.lstsq(regressors, measured[known])[0]
    return fitted


def _explains(y: Array, new: Array, old: Array, factor: float) -> NDArray[np.bool_]:
    """For each channel, whether `new` has `factor` times less squared error than `old`.

    It does not count if `old` was clearly better at first: units hold from the start of a run,
    and what sets in later is a sensor's fault.
    """
    known = np.isfinite(y - new) & np.isfinite(y - old)
    errors = np.where(known, [y - new, y - old, np.finfo(np.float32).eps * y], 0.0)
    new_error, old_error, rounding = np.cumsum(errors**2, axis=1)
    sets_in_later = (new_error > _CLEARLY * (old_error + rounding))[_ROWS // 2 :].any(axis=0)
    return (factor * (new_error[-1] + rounding[-1]) < old_error[-1]) & ~sets_in_later
