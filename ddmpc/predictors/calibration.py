"""Uncertainty learnt from the data: residual covariance, and a radius from cross-validation."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import chdtr, chdtri

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Window
from ddmpc.data.excitation import check_excitation
from ddmpc.errors import DataError
from ddmpc.identification.noise_level import noise_floor
from ddmpc.linalg import diagonalise
from ddmpc.predictors.model import LinearModel
from ddmpc.uncertainty.error_model import ErrorModel, LeverageErrorModel
from ddmpc.uncertainty.radius import SCOPES, CalibratedRadius, GaussianRadius
from ddmpc.uncertainty.sensor_noise import SensorNoise

_SPARE_COLUMNS = 4  # beyond an exact fit, to have any residual to learn from
_SCORED_PER_FOLD, _QUANTILES = 4000, 4001  # bounds on the time and the memory
_TAIL = 0.05  # the misses whose clustering is measured: those of the default confidence
_FALSE_ALARM = 0.05
_DISCREPANCY = 2.0  # between the folds' variances; more than sampling explains


def check_enough_data(matrix: SignalMatrix, learns: bool = True, affine: bool = True) -> None:
    """Raise a `DataError` unless the windows fix a gain and, if it `learns`, a covariance."""
    window = matrix.window
    spare = window.n_outputs + _SPARE_COLUMNS if learns else 0
    matrix.require(window.query_size - (not affine) + spare)
    check_excitation(matrix, affine)


def residual_error_model(matrix: SignalMatrix, center: Array, norm: Array) -> LeverageErrorModel:
    """Σ(z) = (1 + ‖g‖²)·C, where C is the covariance of the multi-step residuals of `center`."""
    window = matrix.window
    residuals = matrix.factor[window.query_size :] - center @ matrix.factor[: window.query_size]
    freedom = max(matrix.effective_columns - window.query_size, 1.0)
    return error_model_of(matrix, residuals @ residuals.T, freedom, norm)


def error_model_of(
    matrix: SignalMatrix, gram: Array, freedom: float, norm: Array
) -> LeverageErrorModel:
    """Likewise, from the sum of the residuals' outer products and their degrees of freedom."""
    window, covariance = matrix.window, gram / freedom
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


def calibrated(
    model: LinearModel, matrix: SignalMatrix, fit: Callable[[SignalMatrix], LinearModel]
) -> LinearModel:
    """A learnt model made final: its radius calibrated, and the sensor noise set apart.

    Args:
        model: Fitted on all of `matrix`, with an error model for the measured outputs.
        fit: Refits the predictor, with a `LeverageErrorModel`, on a fold's windows. It raises a
            `DataError` if they do not suffice, and that fold is left out.
    """
    error_model = SensorNoise.of(matrix).split(model.error_model)
    return replace(model, error_model=replace(error_model, radius=_cross_validate(matrix, fit)))


def check_region(model: LinearModel, matrix: SignalMatrix, in_log: Array) -> None:
    """Refuse a region of Theorem 1 that, by the log's own errors, misses half as often again.

    The theorem takes Γ to be the plant's. One that is estimated under coloured noise has partly
    learnt to predict that noise, and the free response that it then misses is in no covariance.

    Args:
        in_log: The covariance that the theorem gives the error for g = 0, under the log's noise.
    """
    window, errors, count = matrix.window, model.error_model, matrix.effective_columns
    queries, outputs = np.vsplit(matrix.factor / np.sqrt(count), [window.query_size])
    if (freedom := count - window.query_size) < len(outputs):
        return
    online = errors.fixed + errors.sensor
    whiten = diagonalise(online, 0 * online)[0].T
    allowed = len(outputs) + np.sum((errors.weighted_root(whiten) @ queries) ** 2)
    found = np.sum((whiten @ (outputs - model.center @ queries)) ** 2)
    found *= (count + window.query_size) / freedom  # Akaike's factor, for new data
    ratio = max(found + np.trace(whiten @ (online - in_log) @ whiten.T), 1) / allowed
    coverage = chdtr(len(outputs), chdtri(len(outputs), _TAIL) / ratio)
    samples = freedom * window.n_outputs
    if coverage < 1 - 1.5 * _TAIL and ratio * samples > chdtri(samples, _FALSE_ALARM):
        raise DataError(
            f"Under this coloured noise, a {1 - _TAIL:.0%} region would hold only about "
            f"{coverage:.0%} of measured windows. Theorem 1 does not allow for the error of an "
            "estimated Γ, nor for any noise but that. Give no noise, to have the region learnt, "
            "or give region_gamma from gamma_from_model or gamma_from_data."
        )


def _cross_validate(
    matrix: SignalMatrix, fit: Callable[[SignalMatrix], LinearModel]
) -> CalibratedRadius:
    """Score every window by a fit that shares no sample with it: blocked folds, with gaps."""
    scores, weights, scored = [], [], 0.0
    folds = []
    for training, held_out in matrix.folds():
        with suppress(DataError):
            folds.append((fit(training), held_out))
    for (model, held_out), discount in zip(folds, _discounts([m for m, _ in folds]), strict=True):
        which = np.unique(np.linspace(0, len(held_out) - 1, _SCORED_PER_FOLD).astype(np.intp))
        queries, actual = np.hsplit(held_out.columns(which), [matrix.window.query_size])
        leverage = np.sum((queries @ model.error_model.norm.T) ** 2, axis=1, keepdims=True)
        errors = (actual - queries @ model.center.T) * discount
        scores.append(scores_of(errors, leverage, model.error_model, matrix.window))
        weights.append(held_out.weights[which])
        scored += held_out.effective_columns
    return calibrated_radius(matrix, scores, weights, scored)


def calibrated_radius(
    matrix: SignalMatrix, folds: list[dict[str, Array]], weights: list[Array], scored: float
) -> CalibratedRadius:
    """The radius for each fold's `scores_of`, whose windows stand for `scored` of the log's."""
    window, scores = matrix.window, {scope: [fold[scope] for fold in folds] for scope in SCOPES}
    # Errors k steps ahead are independent once they are k samples apart. The mean of k over the
    # horizon gives the fewest independent scores that the windows can be worth.
    counts = dict.fromkeys(SCOPES, scored * min(2 * matrix.stride / (window.horizon + 1), 1.0))
    for scope in ("step", "constraint") if folds else ():
        found = _effective_count(np.vstack(scores[scope]), window.horizon, scored)
        counts[scope] = max(counts[scope], found)
    quantiles = {scope: _quantiles(scores[scope], weights) for scope in SCOPES}
    return CalibratedRadius(window, quantiles, counts, len(matrix.data))


def _effective_count(scores: Array, lags: int, windows: float) -> float:
    """How many independent scores would give the rate of misses as precisely as these do.

    Args:
        scores: One row per window, in time order.
        lags: How many rows apart the scores are independent.
        windows: How much the rows count together, which is also the most that they are worth.
    """
    misses = np.mean(scores > np.quantile(scores, 1 - _TAIL), axis=1)
    centred = misses - misses.mean()
    variance = np.convolve(centred, np.ones(2 * lags + 1))[lags:-lags] @ centred / len(scores)
    independent = _TAIL * (1 - _TAIL)
    return min(windows, len(scores)) * independent / max(float(variance), independent)


def _discounts(models: list[LinearModel]) -> list[Array]:
    """For each fold, the factor on its held-out errors.

    Where the plant changed within the log, a fold that trains on one side of the change has a far
    smaller covariance than the others. The final covariance holds that change already, so scoring
    against the small one would count it twice.
    """
    levels = [np.diag(model.error_model.fixed) for model in models]
    return [np.sqrt(np.minimum(_DISCREPANCY * v / np.median(levels, axis=0), 1)) for v in levels]


def scores_of(
    errors: Array, leverage: Array, error_model: ErrorModel, window: Window
) -> dict[str, Array]:
    """The radii that would just have covered each window: whole, step by step, entry by entry."""
    assert isinstance(error_model, LeverageErrorModel)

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
    whole = distance(slice(None))[:, None]
    return {"horizon": whole, "step": np.column_stack(steps), "constraint": np.abs(entries)}


def _quantiles(scores: list[Array], weights: list[Array]) -> Array:
    if not scores:
        return np.zeros(2)
    values = np.vstack(scores)
    order = np.argsort(values, axis=None)
    mass = np.cumsum(np.concatenate(weights)[order // values.shape[1]])
    return np.interp(np.linspace(0, mass[-1], _QUANTILES), mass, values.ravel()[order])
