"""Uncertainty learnt from the data: residual covariance, and a radius from cross-validation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.identification.noise_level import noise_floor
from ddmpc.linalg import diagonalise
from ddmpc.predictors.model import LinearModel
from ddmpc.predictors.sensor_noise import without_sensor_noise
from ddmpc.uncertainty.error_model import LeverageErrorModel
from ddmpc.uncertainty.radius import SCOPES, CalibratedRadius, GaussianRadius

_SCORED_PER_FOLD = 4000
_QUANTILES = 4001
_DISCREPANCY = 2.0  # between the folds' variances; more than sampling explains


def residual_error_model(matrix: SignalMatrix, center: Array, norm: Array) -> LeverageErrorModel:
    """Σ(z) = (1 + ‖g‖²)·C, where C is the covariance of the multi-step residuals of `center`."""
    window = matrix.window
    residuals = matrix.factor[window.query_size :] - center @ matrix.factor[: window.query_size]
    freedom = max(matrix.effective_columns - window.query_size, 1.0)
    covariance = residuals @ residuals.T / freedom
    # Few residuals make C singular, and the region flat in directions that were merely not seen.
    shrinkage = max(1 - freedom / (2 * len(covariance)), 1e-12)
    diagonal = np.diag(covariance) * shrinkage + np.tile(noise_floor(matrix), window.horizon) ** 2
    covariance = (1 - shrinkage) * covariance + np.diag(diagonal)
    return LeverageErrorModel(
        fixed=covariance,
        per_leverage=covariance,
        sensor=np.zeros_like(covariance),
        norm=norm,
        radius=GaussianRadius(window),
    )


def calibrate(
    matrix: SignalMatrix, fit: Callable[[SignalMatrix], LinearModel | None]
) -> CalibratedRadius:
    """Find the radius by blocked cross-validation with gaps.

    Args:
        fit: Refits the predictor, with a `LeverageErrorModel`, on a fold's windows. It returns
            None if they do not suffice, and that fold is left out.
    """
    window = matrix.window
    scores: dict[str, list[Array]] = {scope: [] for scope in SCOPES}
    weights, scored = [], 0.0
    folds = [(model, test) for training, test in matrix.folds() if (model := fit(training))]
    for (model, held_out), discount in zip(folds, _discounts([m for m, _ in folds]), strict=True):
        which = np.unique(np.linspace(0, len(held_out) - 1, _SCORED_PER_FOLD).astype(np.intp))
        columns = held_out.columns(which)
        for scope, values in zip(SCOPES, _scores(model, columns, discount), strict=True):
            scores[scope].append(values)
        weights.append(held_out.weights[which])
        scored += held_out.effective_columns
    # Two windows' errors are nearly independent once half of their horizons are apart.
    independent = scored * min(2 * matrix.stride / window.horizon, 1.0)
    quantiles = {scope: _quantiles(scores[scope], weights) for scope in SCOPES}
    return CalibratedRadius(window, quantiles, independent, len(matrix.data))


def with_radius(model: LinearModel, radius: GaussianRadius) -> LinearModel:
    """A learnt `model` made final: its calibrated radius in, and sensor noise set apart."""
    return replace(model, error_model=replace(without_sensor_noise(model), radius=radius))


def _discounts(models: list[LinearModel]) -> list[Array]:
    """For each fold, the factor on its held-out errors.

    Where the plant changed within the log, a fold that trains on one side of the change has a far
    smaller covariance than the others. The final covariance holds that change already, so scoring
    against the small one would count it twice.
    """
    levels = [np.diag(model.error_model.fixed) for model in models]
    return [np.sqrt(np.minimum(_DISCREPANCY * v / np.median(levels, axis=0), 1)) for v in levels]


def _scores(model: LinearModel, columns: Array, discount: Array) -> tuple[Array, Array, Array]:
    """The radii that would just have covered each window: whole, step by step, entry by entry."""
    window, error_model = model.window, model.error_model
    assert isinstance(error_model, LeverageErrorModel)
    queries, actual = np.hsplit(columns, [window.query_size])
    errors = (actual - queries @ model.center.T) * discount
    leverage = np.sum((queries @ error_model.norm.T) ** 2, axis=1, keepdims=True)

    def distance(part: slice) -> Array:
        basis, share = diagonalise(
            error_model.fixed[part, part], error_model.per_leverage[part, part]
        )
        return np.sqrt(
            np.sum((errors[:, part] @ basis) ** 2 / (1 + (leverage - 1) * share), axis=1)
        )

    outputs = window.n_outputs
    steps = [distance(slice(k * outputs, (k + 1) * outputs)) for k in range(window.horizon)]
    entries = errors / np.sqrt(
        np.diag(error_model.fixed) + leverage * np.diag(error_model.per_leverage)
    )
    # A limit may lie on either side, so both signs count.
    return distance(slice(None))[:, None], np.column_stack(steps), np.hstack([entries, -entries])


def _quantiles(scores: list[Array], weights: list[Array]) -> Array:
    if not scores:
        return np.zeros(2)
    values = np.vstack(scores)
    order = np.argsort(values, axis=None)
    mass = np.cumsum(np.concatenate(weights)[order // values.shape[1]])
    return np.interp(np.linspace(0, mass[-1], _QUANTILES), mass, values.ravel()[order])
