"""A nonlinear model that predicts from a window, with a region calibrated on held-out windows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Window
from ddmpc.identification.nonlinear.network import NonlinearModel
from ddmpc.identification.nonlinear.noise import model_of
from ddmpc.identification.nonlinear.search import Scored
from ddmpc.predictors.base import Scales
from ddmpc.predictors.calibration import calibrated_radius, error_model_of, scores_of
from ddmpc.predictors.model import LinearModel
from ddmpc.uncertainty.sensor_noise import SensorNoise

_WINDOWS = 4000  # held out; more only take longer
# Times the linear predictor's variance, one standard deviation outside the log. It takes that to
# cover nine windows in ten on the plants of benchmarks/nonlinear.
_BEYOND = 16.0


@dataclass(frozen=True, eq=False)
class Forecaster:
    """A regression guesses the state at the window's start, and a filter runs on from there.

    Attributes:
        model: Of the signals less their means in `scales`, over their standard deviations.
        to_state: The map from (1, u_past, y_past), in those units, to that guess.
        first_covariance: That of its error.
        region: Its error model is this one's, with the square of the novelty as the leverage.
    """

    model: NonlinearModel
    scales: Scales
    to_state: Array
    first_covariance: Array
    region: LinearModel

    @classmethod
    def of(cls, best: Scored, matrix: SignalMatrix, scales: Scales, linear: LinearModel) -> Self:
        """The forecaster for a network that was fitted on the log of `matrix`."""
        fit, log, window = best.fit, best.fit.problem.log, matrix.window
        model, used = model_of(fit), log.mask[..., 0] > 0
        rows = log.rows[used] - model.delays.max()
        known = np.isin(rows, matrix.starts)
        columns = matrix.columns(np.searchsorted(matrix.starts, rows[known]))
        u, y = _signals(columns, window, scales)
        past, states = _flat(u[: window.past], y), fit.states[:-1][used][known]
        to_state = np.linalg.solve(past.T @ past + 1e-3 * np.eye(len(past.T)), past.T @ states).T
        missed = states - past @ to_state.T
        whole = cls(model, scales, to_state, missed.T @ missed / len(missed), linear)

        which = np.arange(0, len(matrix), 1 + len(matrix) // _WINDOWS)
        groups = np.searchsorted(log.firsts[1:], matrix.starts[which] + window.past, "right")
        errors = []
        for group, segments in enumerate(log.groups):
            if len(columns := matrix.columns(which[groups == group])):
                other = replace(
                    whole, model=replace(model, network=fit.without(segments, best.ridge))
                )
                errors.append(columns[:, window.query_size :] - other.predict(columns)[0])
        return replace(whole, region=_region(errors, matrix, linear))

    @property
    def mean_squares(self) -> Array:
        """That of each output's held-out error, over the horizon."""
        errors = self.region.error_model
        return np.diag(errors.fixed + errors.sensor).reshape(-1, len(self.model.noise)).mean(axis=0)

    def predict(self, queries: Array) -> tuple[Array, Array]:
        """For each row, the outputs, and how far outside the log the way to them leads."""
        u, y = _signals(queries, self.region.window, self.scales)
        outputs, novelty = self._run(u, y)
        return outputs.swapaxes(0, 1).reshape(len(queries), -1), novelty

    def simulate(self, u: Array, y_past: Array) -> Array:
        """The outputs for the rows of `u` that follow those of `y_past`."""
        return self._run(*self.scales.standardised(u[:, None], y_past[:, None]))[0][:, 0]

    def _run(self, u: Array, y: Array) -> tuple[Array, Array]:
        """Signals are standardised, and shaped (time, window, channel)."""
        model, past, lead = self.model, len(y), self.model.delays.max()
        delayed = np.stack(
            [u[lead - d : len(u) - 1 - d, :, i] for i, d in enumerate(model.delays)], -1
        )
        before, ahead = np.split(delayed, [past - 1 - lead])
        x = _flat(u[:past], y) @ self.to_state.T
        x = model.filtered(x, self.first_covariance, before, y[lead + 1 :])[0]
        states = model.run(x, ahead)
        novelty = model.novelty(np.concatenate([states[:-1], ahead], axis=-1)).max(axis=0)
        outputs = model.output(states[1:])[0]
        return self.scales.output_mean + self.scales.output_std * outputs, novelty


def _signals(columns: Array, window: Window, scales: Scales) -> tuple[Array, Array]:
    """All inputs and the past outputs, standardised, and shaped (time, window, channel)."""
    u = columns[:, window.inputs].reshape(len(columns), window.length, -1)
    y = columns[:, window.past_outputs].reshape(len(columns), window.past, -1)
    return scales.standardised(u.swapaxes(0, 1), y.swapaxes(0, 1))


def _flat(u: Array, y: Array) -> Array:
    return np.hstack([np.ones((u.shape[1], 1)), *u, *y])


def _region(errors: list[Array], matrix: SignalMatrix, linear: LinearModel) -> LinearModel:
    """Each group's errors are scored against the covariance of the others'."""
    grams, counts = np.array([e.T @ e for e in errors]), np.array(list(map(len, errors)))
    norm, scores = np.zeros((0, matrix.window.query_size)), []
    for group, own in enumerate(errors):
        gram, count = np.delete(grams, group, 0).sum(axis=0), counts.sum() - len(own)
        others = error_model_of(matrix, gram, max(count, 1), norm)
        scores.append(scores_of(own, np.zeros((len(own), 1)), others, matrix.window))
    radius = calibrated_radius(matrix, scores, [np.ones(n) for n in counts], len(matrix))
    measured = error_model_of(matrix, grams.sum(axis=0), counts.sum(), norm)
    beyond = replace(measured, radius=radius, per_leverage=_BEYOND * linear.error_model.fixed)
    # The linear fit takes some nonlinearity for noise, and no error is below the noise.
    noise_std = np.minimum(
        linear.noise_std, np.sqrt(np.diag(measured.fixed))[: len(linear.noise_std)]
    )
    return replace(linear, error_model=SensorNoise.of(matrix).split(beyond), noise_std=noise_std)
