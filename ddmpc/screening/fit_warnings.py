"""What a predictor warns of when it is fitted: faults of the log that make its result wrong."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Protocol

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory, Window
from ddmpc.data.dead_time import estimate_dead_time
from ddmpc.errors import DataError, collect_warnings
from ddmpc.identification.autoregression import Autoregression
from ddmpc.identification.control_law import LAW_LAGS
from ddmpc.identification.feedback import detect_feedback
from ddmpc.identification.lags import Lags, order_beyond_dead_time, varies
from ddmpc.linalg import single_thread, triangular
from ddmpc.screening.excitation import hidden_by_noise
from ddmpc.screening.findings import SPELT_OUT, as_exclude, quoted
from ddmpc.screening.repair import is_long_enough, repair

_BIASED = 0.25  # of the largest step response; a gain margin of 1.3 would be used up
# Errors in standard deviations of an output: within one horizon, and along a chain of them.
_ACCURATE, _WORSE, _DIVERGED = 0.05, 10, 100
_ENOUGH = 5000  # rows to try a fit on
_trusted = ContextVar("trusted", default=False)


class Fitted(Protocol):
    """What is needed here of a predictor."""

    @property
    def data(self) -> Trajectory: ...

    @property
    def model(self) -> Any: ...

    def refit(self, data: Trajectory) -> object: ...


@contextmanager
def unscreened() -> Iterator[None]:
    """Fit without these checks, which can take ten times as long, on logs known to be sound."""
    token = _trusted.set(True)
    try:
        yield
    finally:
        _trusted.reset(token)


def fit_warnings(predictor: Fitted) -> list[str]:
    """What fitting warns of, for a predictor that was fitted, updated or loaded. It costs one fit.

    The messages are worked out anew from its data and settings, and none is issued.
    """
    data, model = predictor.data, predictor.model
    with collect_warnings() as of_settings, suppress(DataError):
        predictor.refit(data)
    with single_thread():
        late = out_of_reach(data, estimate_dead_time(data), model.window.past)
    return list(dict.fromkeys([*late, *of_settings, *log_warnings(data, model.window, model.gain)]))


def inputs_under_feedback(data: Trajectory) -> tuple[str, ...]:
    """The names of the inputs that follow the outputs, under a linear or an on/off controller."""
    with single_thread():
        if not is_long_enough(data):
            return ()
        found = detect_feedback(Lags(data, order_beyond_dead_time(data))).found
    return tuple(name for name, follows in zip(data.input_names, found, strict=True) if follows)


def out_of_reach(data: Trajectory, dead_times: Array, past: int) -> list[str]:
    """One message for each output whose first response comes later than the past reaches."""
    return [
        f"Output {name!r} seems to answer its inputs after a dead time of {first:.0f} samples, "
        f"but the past is only {past}, so the predictor misses that response. Lengthen the past, "
        "which may take a longer log with random inputs, or sample more slowly."
        for name, first in zip(data.output_names, np.fmin.reduce(dead_times, axis=1), strict=True)
        if first > past
    ]


def log_warnings(data: Trajectory, window: Window, gain: Array) -> list[str]:
    """One message for each fault of the log that makes a fit wrong, and none if it is sound.

    Args:
        data: The log that was fitted on.
        window, gain: Of the predictor's `model`.
    """
    if _trusted.get():
        return []
    with single_thread():
        return list(_causes(data, window, gain)) or list(_divergence(data, window, gain))


def _causes(data: Trajectory, window: Window, gain: Array) -> Iterator[str]:
    damage = repair(data)
    if any(finding.status == "problem" for finding in damage.findings):
        options = [f"every={damage.every}"] * (damage.every > 1)
        if 0 < len(damage.excluded) <= SPELT_OUT:
            options.append(f"exclude={as_exclude(damage.excluded)}")
        reread = f", or pass {', '.join(options)} to read_log"
        yield (
            " ".join(finding.message for finding in damage.findings)
            + " The fit takes that for the plant's doing. Fit on ddmpc.diagnose(data).data"
            + f"{reread if len(damage.excluded) <= SPELT_OUT else ''}."
        )
    elif damage.model:  # The tests below would be misled by damage.
        lags = damage.model.lags
        if plain := list(hidden_by_noise(lags, list(range(data.n_inputs)))):
            yield " ".join(finding.message for finding in plain)
        else:
            yield from _feedback(lags, window, gain)


def _divergence(data: Trajectory, window: Window, gain: Array) -> Iterator[str]:
    """Whether the fit, driven by the inputs of its own log, runs away from the outputs."""
    span = max(data.spans, key=len)[:_ENOUGH]
    matrix = SignalMatrix(data[span.start : span.stop], window.past, window.horizon)
    queries, outputs = np.hsplit(matrix.columns(slice(None, None, window.horizon)), [gain.shape[1]])
    errors = queries @ gain.T - outputs
    scale = np.tile(np.where(varies(data.y), data.y.std(axis=0), np.inf), window.horizon)
    missed = (np.sqrt(np.mean(errors**2, axis=0)) / scale).max()
    # The right model of an unstable plant runs away too, but later, or from under a controller.
    if missed < _ACCURATE:
        return
    if missed < _WORSE:
        if not _runs_away(gain[:, window.past_outputs], errors, _DIVERGED * scale):
            return
        feedback = detect_feedback(Lags(data)) if is_long_enough(data) else None
        if feedback and feedback.found.any() and not feedback.feedthrough:
            return
    yield (
        "This fit diverges on its own log: driven by the logged inputs, it runs far beyond the "
        "logged outputs. If the plant is unstable or integrates, predict less far ahead. If not, "
        "do not control with it: see ddmpc.diagnose(data), and allow for any feedthrough."
    )


def _runs_away(on_past: Array, errors: Array, limit: Array) -> bool:
    """Whether the `errors` of consecutive horizons pass `limit`, once each starts from the last."""
    carried = np.zeros(on_past.shape[1])
    for own in errors:
        error = own + on_past @ carried
        if (np.abs(error) > limit).any():
            return True
        carried = np.append(carried, error)[-len(carried) :]
    return False


def _feedback(lags: Lags, window: Window, gain: Array) -> Iterator[str]:
    """The feedback test costs more than its symptoms do, so it runs only where there are some."""
    bias = _bias(lags, window, gain, feedthrough=False)
    if bias < _BIASED and not _are_tied(lags):
        return
    feedback, names = detect_feedback(lags), np.array(lags.data.input_names)
    if feedback.undithered.any():
        yield (
            f"The log was taken under feedback, and the outputs alone decide "
            f"{quoted(names[feedback.undithered])}, so it shows the controller and not the plant. "
            "Log again with dither or set-point steps, and use ddmpc.CausalPredictor."
        )
    elif feedback.found.any():
        bias = _bias(lags, window, gain, feedthrough=True) if feedback.feedthrough else bias
        # On a noisy log any two fits differ, so a false alarm of the test would pass unchecked.
        # It seldom shows again in half of the log, and real feedback nearly always does.
        halves = (lags.at(rows) for rows in np.array_split(lags.rows, 2))
        if bias >= _BIASED and any(detect_feedback(half).found.any() for half in halves):
            yield (
                f"The log was taken under feedback: the outputs act back on "
                f"{quoted(names[feedback.found])}. That biases this predictor, whose step response "
                f"is off by about {bias:.0%}. Use ddmpc.CausalPredictor, which allows for feedback."
            )


def _bias(lags: Lags, window: Window, gain: Array, feedthrough: bool) -> float:
    """How far the predictor's step response is from an ARX model's, which feedback cannot bias.

    It is zero for a predictor in which no input acts on an earlier output: feedback does its harm
    through just those gains.
    """
    steps, inputs = window.horizon, window.n_inputs
    gains = gain[:, window.future_inputs].reshape(steps, -1, steps, inputs).swapaxes(1, 2)
    if steps > 1 and not gains[np.triu_indices(steps, 1)].any():
        return 0.0
    truth = Autoregression(lags, feedthrough).step_response(steps)
    own = gains.sum(axis=1)[: len(truth)] * lags.std[:inputs] / lags.std[inputs:, None]
    return float(np.abs(own - truth).max() / max(np.abs(truth).max(), 1e-300))


def _are_tied(lags: Lags) -> bool:
    """Whether the inputs give away most that is new in an output, or the outputs in an input."""
    u, y = lags.u[:, : LAW_LAGS + 1], lags.y[:, : LAW_LAGS + 1]

    def reveals(known: Array, causes: Array, targets: Array) -> bool:
        count = targets.shape[1]
        new = triangular(lags.design(known, causes, targets))[1 + known[0].size :, -count:] ** 2
        return bool(np.any(new[causes[0].size :].sum(axis=0) < new.sum(axis=0) / 2))

    past = np.concatenate([u, y], axis=2)[:, 1:]
    return reveals(past, u[:, 0], y[:, 0]) or reveals(u[:, 1:], y, u[:, 0])
