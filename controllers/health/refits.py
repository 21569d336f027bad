"""The predictor, fitted again with each fifth of its log left out."""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.models import filter_model
from ddmpc.controllers.model.window import dynamics_of
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.diagnostics import validate
from ddmpc.errors import DataError, collect_warnings
from ddmpc.identification.state_space import StateSpace
from ddmpc.predictors import Predictor

FOLDS = 5


class Refits(NamedTuple):
    """The estimator's model for each refit that the log allowed, and `Review.relative_error`."""

    models: list[StateSpace]
    relative_error: Array


def cross_validate(predictor: Predictor) -> Refits:
    """The fifths have equal numbers of windows, so pieces too short for one count for nothing."""
    data, past, models, errors, baselines = predictor.data, predictor.past, [], [], []
    firsts = SignalMatrix(data, past, predictor.horizon).starts + past
    edges = [0, *firsts[np.arange(1, FOLDS) * len(firsts) // FOLDS], len(data)]
    for start, stop in pairwise(edges):
        with collect_warnings(), suppress(DataError):  # they would be about parts of the log
            parts = [data[a:b] for a, b in ((0, start), (stop, len(data))) if b > a]
            other = predictor.refit(Trajectory.concatenate(parts))
            result = validate(other, data[max(start - past, 0) : stop])
            models.append(filter_model(dynamics_of(other), True).model)
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = (100 - result.stay_put_fit[-1]) / (100 - result.fit[-1])
            errors.append(result.rmse[-1])
            baselines.append(np.nan_to_num(ratio * result.rmse[-1]))
    if not errors:
        return Refits(models, np.full(predictor.n_outputs, np.nan))
    baseline = np.linalg.norm(baselines, axis=0)
    return Refits(models, np.linalg.norm(errors, axis=0) / np.where(baseline > 0, baseline, np.nan))


def jackknife_band(values: Array) -> Array:
    """The half-width of the 95% interval of a quantity, from its value on each refit."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    error = (FOLDS - 1) / np.sqrt(FOLDS) * np.std(values, axis=0, ddof=1)
    return stdtrit(len(values) - 1, 0.975) * error
