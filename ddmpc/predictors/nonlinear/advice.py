"""Whether a linear predictor's errors are nonlinearity, and the nonlinear one would do better."""

from contextlib import suppress

import numpy as np

from ddmpc.data import Trajectory
from ddmpc.errors import DataError, Finding, collect_warnings
from ddmpc.predictors.base import Predictor
from ddmpc.predictors.nonlinear.predictor import MOST_CHANNELS, NonlinearPredictor

_CLEARLY = 0.7  # of the linear error: half its variance
_SUSPECT = 0.05  # of that variance; of a nonlinearity in hidden states the test finds a tenth


def recommendation(predictor: Predictor, data: Trajectory | None = None) -> Finding | None:
    """A word on `NonlinearPredictor`, if it predicts clearly better than this linear one.

    That costs a fit, unless the test for nonlinearity finds little in the predictor's log.

    Args:
        data: The log to make that fit on, if not the predictor's own.
    """
    data, outputs = predictor.data if data is None else data, np.eye(predictor.n_outputs)
    if isinstance(predictor, NonlinearPredictor) or data.n_inputs + len(outputs) > MOST_CHANNELS:
        return None
    curvature = predictor.plant_fit.curvature
    shares = (curvature.share(h, step) for h in outputs for step in (0, predictor.horizon - 1))
    if max(shares) <= _SUSPECT:
        return None
    with suppress(DataError), collect_warnings():
        if (ratio := NonlinearPredictor(data, "auto", predictor.horizon).error_ratio) < _CLEARLY:
            return Finding(
                "linearity.plant",
                "warning",
                "The plant is nonlinear: on held-out data, the error of ddmpc.NonlinearPredictor "
                f"is {1 - ratio:.0%} less than a linear predictor's.",
                "Use it to work over the log's whole range.",
                {"error_ratio": ratio},
            )
    return None
