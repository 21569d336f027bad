"""What a predictor warns of when it is fitted: faults of the log that make its result wrong."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory, Window
from ddmpc.identification.autoregression import Autoregression
from ddmpc.identification.feedback import detect_feedback
from ddmpc.identification.lags import Lags, varies
from ddmpc.linalg import single_thread, triangular
from ddmpc.screening.excitation import hidden_by_noise
from ddmpc.screening.findings import SPELT_OUT, as_exclude, quoted
from ddmpc.screening.repair import is_long_enough, repair

_BIASED = 0.25  # of the largest step response; a gain margin of 1.3 would be used up
# Errors in standard deviations of an output: within one horizon, and along a chain of them.
_ACCURATE, _WORSE, _DIVERGED = 0.05, 10, 100
_ENOUGH = 5000  # rows to try a fit on
_trusted = ContextVar("trusted", default=False)


@contextmanager
def unscreened() -> Iterator[None]:
    """Fit without these checks, which can take ten times as long, on logs known to be sound."""
    token = _trusted.set(True)
    try:
        yield
    finally:
        _trusted.reset(token)


def fit_warnings(data: Trajectory, window: Window, gain: Array) -> list[str]:
    """What a fit warns of: one message for each cause that makes it wrong, and none if it is sound.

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
    if bias < _BIASED and not _inputs_reveal_outputs(lags):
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


def _inputs_reveal_outputs(lags: Lags) -> bool:
    """Whether the inputs of a row give away most that is new in one of its outputs."""
    inputs, outputs = lags.u.shape[2], lags.y.shape[2]
    design = lags.design(lags.u[:, 1:5], lags.y[:, 1:5], lags.u[:, 0], lags.y[:, 0])
    new = triangular(design)[-inputs - outputs :, -outputs:] ** 2
    return bool(np.any(new[inputs:].sum(axis=0) < 0.25 * new.sum(axis=0)))
