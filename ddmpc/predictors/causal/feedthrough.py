"""Whether the causal predictor lets an input act on the output of its own row."""

import numpy as np
from scipy.special import chdtri

from ddmpc.errors import warn
from ddmpc.identification.arx import ARX
from ddmpc.identification.autoregression import Autoregression
from ddmpc.identification.feedback import detect_feedback
from ddmpc.identification.frame import Frame
from ddmpc.identification.lags import EXACT, Lags
from ddmpc.predictors.causal.chain import Chain

# Updates keep to the decision, and under feedback a feedthrough that is not there biases them.
_FALSE_ALARM = 1e-3


def has_feedthrough(frame: Frame) -> bool:
    """Whether the log shows a direct effect of u_k on y_k that feedback does not explain.

    To mistake feedback for feedthrough biases the whole model. So where the feedback test cannot
    tell, there is none, unless nothing can be predicted without it.
    """
    window, matrix = frame.window, frame.matrix
    order = int(np.clip(len(matrix) // (4 * frame.width), window.past, window.length - 1))
    lags = Lags(matrix.data, order)
    feedthrough = _is_significant(lags) and detect_feedback(lags).feedthrough
    return _is_indispensable(frame) if feedthrough is None else feedthrough


def _is_significant(lags: Lags) -> bool:
    """Whether u_k explains more of y_k, given the past, than chance would: Wilks' test."""
    models = [Autoregression(lags, feedthrough) for feedthrough in (False, True)]
    errors = [model.residuals for model in models]
    floor = len(lags) * EXACT**2 * np.eye(lags.y.shape[2])
    without, with_it = (np.linalg.slogdet(e.T @ e + floor)[1] for e in errors)
    statistic = models[1].freedom * (without - with_it)
    return bool(statistic > chdtri(lags.u.shape[2] * lags.y.shape[2], _FALSE_ALARM))


def _is_indispensable(frame: Frame) -> bool:
    """Whether only a model with feedthrough predicts the end of the horizon; warns if so."""
    window = frame.window
    queries, outputs = np.hsplit(frame.rows[:, frame.position], [window.query_size])

    def error(feedthrough: bool) -> float:
        gain = Chain(ARX(frame, feedthrough), frame, frame.floor).gain
        errors = (outputs - queries @ gain.T)[:, -window.n_outputs :]
        return float(np.sqrt(np.mean(errors**2) * len(errors) / frame.matrix.effective_columns))

    without = error(False)
    if without < 0.5 or (direct := error(True)) > without / 2:
        return False
    warn(
        "The log cannot tell whether the inputs act on the outputs of their own row or react to "
        f"them. Feedthrough is assumed, as the error at the end of the horizon is {direct:.0%} of "
        f"the outputs' standard deviation with it and {without:.0%} without. If a controller was "
        "running, pass feedthrough=False and log with more dither; otherwise pass feedthrough=True."
    )
    return True
