"""Whether the causal predictor lets an input act on the output of its own row."""

import numpy as np

from ddmpc.errors import warn
from ddmpc.identification.arx import ARX
from ddmpc.identification.feedback import detect_feedback
from ddmpc.identification.frame import Frame
from ddmpc.identification.lags import Lags
from ddmpc.predictors.causal.chain import Chain


def has_feedthrough(frame: Frame) -> bool:
    """Whether the log shows a direct effect of u_k on y_k that feedback does not explain.

    To mistake feedback for feedthrough biases the whole model. So where the feedback test cannot
    tell, there is none, unless nothing can be predicted without it.
    """
    window, matrix = frame.window, frame.matrix
    order = int(np.clip(len(matrix) // (4 * frame.width), window.past, window.length - 1))
    feedthrough = detect_feedback(Lags(matrix.data, order)).feedthrough
    return _is_indispensable(frame) if feedthrough is None else feedthrough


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
        f"the outputs' spread with it and {without:.0%} without. If a controller was running, pass "
        "feedthrough=False and log with more dither; otherwise pass feedthrough=True."
    )
    return True
