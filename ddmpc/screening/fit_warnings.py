"""What is wrong with a fit, given the analysis of its log: what to refuse, and what to report."""

from typing import Any, Protocol

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory, Window
from ddmpc.errors import DataError, Finding
from ddmpc.identification.autoregression import Autoregression
from ddmpc.identification.feedback import detect_feedback
from ddmpc.identification.lags import Lags, varies
from ddmpc.linalg import single_thread
from ddmpc.screening.analysis import Analysis, analyse, shows_the_controller
from ddmpc.screening.repair import is_long_enough
from ddmpc.screening.wording import quoted

_BIASED = 0.25  # of the largest step response; a gain margin of 1.3 would be used up
# Errors in standard deviations of an output: within one horizon, and along a chain of them.
_ACCURATE, _WORSE, _DIVERGED = 0.05, 10, 100
_ENOUGH = 5000  # rows to try a fit on
_ANYWAY = "To study this fit all the same, make it within `with ddmpc.screening.unscreened():`."


class Fitted(Protocol):
    """What is needed here of a predictor."""

    @property
    def data(self) -> Trajectory: ...

    @property
    def is_posterior(self) -> bool: ...

    @property
    def model(self) -> Any: ...


def fit_warnings(predictor: Fitted) -> list[Finding]:
    """What the log of a predictor that was fitted, updated or loaded gives cause to report.

    Nothing is fitted again, and no warning is issued. Damage that the fit left out is no cause.
    Damage that it took for data is, as in samples that an update added.
    """
    analysis, model = analyse(predictor.data), predictor.model
    raw = not predictor.is_posterior
    found = out_of_reach(analysis.data, analysis.dead_times, model.window.past) if raw else []
    if analysis.data is not predictor.data:
        remedy = "The fit takes that for the plant's doing. Fit on ddmpc.diagnose(data).data."
        return [*found, analysis.all_damage("damage.fitted", remedy)]
    faults = _faults(analysis, model.window, model.gain) if raw else []
    return found + (analysis.doubts or faults)


def check_dither(analysis: Analysis) -> None:
    """Raise a `DataError` for a log that shows a controller and not the plant.

    The other doubts only warn: an input that is too plain may be a measured disturbance.
    """
    for doubt in analysis.doubts:
        if doubt.code == "feedback.undithered":
            raise DataError(f"{doubt} {_ANYWAY}")


def check_raw_fit(analysis: Analysis, window: Window, gain: Array) -> None:
    """Raise a `DataError` for a fit on a raw signal matrix that feedback biases, or that diverges.

    Within `unscreened`, any fit passes.

    Args:
        analysis: Of the log that was fitted on.
        window, gain: Of the predictor's `model`.
    """
    if faults := _faults(analysis, window, gain):
        raise DataError(f"{faults[0]} {_ANYWAY}")


def inputs_under_feedback(data: Trajectory) -> tuple[str, ...]:
    """The names of the inputs that follow the outputs, under a linear or an on/off controller."""
    feedback = analyse(data).feedback
    return tuple(np.compress(feedback.found, data.input_names).tolist()) if feedback else ()


def out_of_reach(data: Trajectory, dead_times: Array, past: int) -> list[Finding]:
    """One finding for each output whose first response comes later than the past reaches."""
    return [
        Finding(
            "response.beyond_past",
            "problem",
            f"Output {name!r} seems to answer its inputs after a dead time of {first:.0f} samples, "
            f"but the past is only {past}, so the predictor misses that response.",
            "Lengthen the past, which may take a longer log with random inputs, or sample more "
            "slowly.",
            {"dead_time": first, "past": past},
        )
        for name, first in zip(data.output_names, np.fmin.reduce(dead_times, axis=1), strict=True)
        if first > past
    ]


def _faults(analysis: Analysis, window: Window, gain: Array) -> list[Finding]:
    """The finding for a fit that is biased or diverges, if it is or does."""
    if not analysis.screened:
        return []
    with single_thread():
        fault = _feedback(analysis, window, gain) or _divergence(analysis, window, gain)
    return [fault] if fault else []


def _divergence(analysis: Analysis, window: Window, gain: Array) -> Finding | None:
    """Whether the fit, driven by the inputs of its own log, runs away from the outputs."""
    data = analysis.data
    span = max(data.complete_spans, key=len, default=range(0))[:_ENOUGH]
    if len(span) < window.length:
        return None
    matrix = SignalMatrix(data[span.start : span.stop], window.past, window.horizon)
    queries, outputs = np.hsplit(matrix.columns(slice(None, None, window.horizon)), [gain.shape[1]])
    errors = queries @ gain.T - outputs
    scale = np.tile(np.where(varies(data.y), data.y.std(axis=0), np.inf), window.horizon)
    missed = (np.sqrt(np.mean(errors**2, axis=0)) / scale).max()
    # The right model of an unstable plant runs away too, but later, or from under a controller.
    if missed < _ACCURATE:
        return None
    if missed < _WORSE:
        if not _runs_away(gain[:, window.past_outputs], errors, _DIVERGED * scale):
            return None
        feedback = analysis.feedback
        if feedback and feedback.found.any() and not feedback.feedthrough:
            return None
    return Finding(
        "fit.diverges",
        "problem",
        "This fit diverges on its own log: driven by the logged inputs, it runs far beyond the "
        "logged outputs.",
        "Use MinMSEPredictor with its default settings, or, if the plant is unstable or "
        "integrates, predict less far ahead. ddmpc.diagnose(data) may show the cause.",
        {"error": missed},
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


def _feedback(analysis: Analysis, window: Window, gain: Array) -> Finding | None:
    """Whether feedback biases the fit. It does so through the gains of inputs on earlier outputs.

    The feedback test costs more than its symptom does, so it runs only where that shows.
    """
    steps, inputs = window.horizon, window.n_inputs
    gains = gain[:, window.future_inputs].reshape(steps, -1, steps, inputs).swapaxes(1, 2)
    if steps > 1 and not gains[np.triu_indices(steps, 1)].any():
        return None
    part = analysis.tests[0].part
    if part.spacing > 1 or not is_long_enough(part.log):
        return None
    lags, response = analysis.tests[0].lags, gains.sum(axis=1)[:, part.outputs]
    bias = _bias(lags, response, feedthrough=False)
    if bias < _BIASED and not analysis.doubts:
        return None
    feedback, names = analysis.tests[0].feedback, np.array(part.log.input_names)
    if feedback.undithered.any():
        return shows_the_controller(names[feedback.undithered])
    if not feedback.found.any() or analysis.doubts:  # A noisy sine passes for feedback.
        return None
    bias = _bias(lags, response, feedthrough=True) if feedback.feedthrough else bias
    # On a noisy log any two fits differ, so a false alarm of the test would pass unchecked.
    # It seldom shows again in half of the log, and real feedback nearly always does.
    halves = (lags.at(rows) for rows in np.array_split(lags.rows, 2))
    if bias < _BIASED or not any(detect_feedback(half).found.any() for half in halves):
        return None
    return Finding(
        "feedback.bias",
        "problem",
        f"The log was taken under feedback: the outputs act back on {quoted(names[feedback.found])}"
        ". That biases a predictor on a Hankel or Page matrix, and the step response of this one "
        f"is off by about {bias:.0%}.",
        'Use MinMSEPredictor with its default, matrix="posterior", which allows for feedback.',
        {"bias": bias},
    )


def _bias(lags: Lags, response: Array, feedthrough: bool) -> float:
    """How far a step `response`, shaped (step, output, input), is from an ARX model's.

    Feedback cannot bias that model.
    """
    inputs = lags.data.n_inputs
    truth = Autoregression(lags, feedthrough).step_response(len(response))
    own = response[: len(truth)] * lags.std[:inputs] / lags.std[inputs:, None]
    return float(np.abs(own - truth).max() / max(np.abs(truth).max(), 1e-300))
