"""Whether a linear predictor's errors are nonlinearity, and the nonlinear one would do better."""

from contextlib import suppress

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.errors import DataError, Finding, collect_warnings
from ddmpc.predictors.base import Predictor
from ddmpc.predictors.model import LinearModel
from ddmpc.predictors.nonlinear.predictor import MOST_CHANNELS, NonlinearPredictor

_ROWS, _FOLDS = 5000, 5  # show any curve that matters; more only take longer
_SIGNALS = 6  # whose 21 products a few hundred windows can still fix
_CLEARLY = 0.7  # of the linear error: half its variance
_SUSPECT = 0.1  # of that variance; the polynomial finds about half of a nonlinearity


def recommendation(predictor: Predictor, data: Trajectory) -> Finding | None:
    """A word on `NonlinearPredictor`, if it predicts this log clearly better than a linear one.

    That costs a fit, unless a polynomial finds nothing in the errors of `predictor`.
    """
    model, outputs = predictor.model, np.eye(data.n_outputs)
    if isinstance(predictor, NonlinearPredictor) or data.n_inputs + len(outputs) > MOST_CHANNELS:
        return None
    errors = np.diag(model.error_model.fixed + model.error_model.sensor)[-len(outputs) :]
    found = [nonlinear_variance(model, data, h, predictor.horizon - 1) for h in outputs]
    if not (found > _SUSPECT * errors).any():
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


def nonlinear_variance(model: LinearModel, data: Trajectory, direction: Array, step: int) -> float:
    """The variance of the predictor's error in hᵀy that a polynomial explains on held-out rows.

    Its variables are the prediction, each input's part in that, and the newest outputs.
    """
    window, p = model.window, data.n_outputs
    matrix = SignalMatrix(data, window.past, window.horizon)
    columns = matrix.columns(slice(None, None, 1 + len(matrix) // _ROWS))
    queries, outputs = np.hsplit(columns, [window.query_size])
    rows = slice(step * p, (step + 1) * p)
    parts = queries * (direction @ model.center[rows])
    by_input = parts[:, window.inputs].reshape(len(parts), window.length, -1).sum(axis=1)
    signals = np.column_stack([parts.sum(axis=1), by_input, queries[:, -p:]])
    errors = outputs[:, rows] @ direction - signals[:, 0]
    signals = (signals - signals.mean(axis=0)) / (signals.std(axis=0) + 1e-300)
    s = np.linalg.svd(signals, full_matrices=False)[0][:, :_SIGNALS] * np.sqrt(len(signals))
    i, j = np.triu_indices(s.shape[1])
    terms, left = np.column_stack([np.ones(len(s)), s, s[:, i] * s[:, j], s**3]), errors.copy()
    for fold in np.array_split(np.arange(len(s)), _FOLDS):
        weights = np.linalg.lstsq(np.delete(terms, fold, 0), np.delete(errors, fold))[0]
        left[fold] -= terms[fold] @ weights
    return max(float(errors.var() - left.var()), 0.0)
