"""The average of several chained models, and the covariance of its error."""

import numpy as np
from scipy.linalg import solve_triangular

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.identification.frame import Frame
from ddmpc.linalg import triangular
from ddmpc.predictors.causal.chain import Chain, OneStep
from ddmpc.predictors.model import LinearModel
from ddmpc.uncertainty.error_model import LeverageErrorModel
from ddmpc.uncertainty.radius import GaussianRadius

_PROBES, _PROBE_VALUES = 64, 4_000_000
_PRIOR_WINDOWS = 4  # per predicted value: how many residuals the models' own covariance is worth
_UNMODELLED = 3.5  # parameters per output: an allowance for dynamics too weak to be seen


class Ensemble:
    """Chained one-step models with weights that sum to one."""

    def __init__(
        self, frame: Frame, models: list[OneStep], weights: Array, least_noise: Array
    ) -> None:
        self._frame, window = frame, frame.window
        self._members = [
            (weight, Chain(model, frame, least_noise))
            for weight, model in zip(weights, models, strict=True)
        ]
        self._gain = np.sum([w * chain.gain for w, chain in self._members], axis=0)
        self._covariance = np.sum([w * chain.covariance for w, chain in self._members], axis=0)
        self._freedom = sum(w * chain.model.freedom for w, chain in self._members)
        self._floor = np.diag(np.tile(frame.floor, window.horizon) ** 2)
        self._per_leverage, self._norm = self._parameter_error()

    def under_white_noise(self, noise_std: Array) -> LinearModel:
        """The model for outputs that carry white noise of this level and nothing else."""
        window, std = self._frame.window, noise_std / self._frame.output_scale
        passed = self._gain[:, window.past_outputs] * np.tile(std, window.past)
        fixed = passed @ passed.T + self._floor
        for weight, chain in self._members:
            fixed += weight * chain.transient @ chain.transient.T
        sensor = np.diag(np.tile(std, window.horizon) ** 2)
        return self._model(self._gain, self._norm, fixed, sensor, noise_std)

    def from_residuals(self, noise_std: Array, training: SignalMatrix | None = None) -> LinearModel:
        """The model for measured outputs, whatever the noise; refitted if given `training`."""
        frame, gain, norm, rows = self._frame, self._gain, self._norm, self._frame.rows
        if training is not None:
            rows = frame.rows_of(training)
            norm = self._norm_from(rows)
            for weight, chain in self._members:
                gain = gain + weight * chain.responses(chain.model.change_on(training)[None])[0]
        count = (training or frame.matrix).effective_columns
        queries, outputs = np.hsplit(rows[:, frame.position], [frame.window.query_size])
        residuals = outputs - queries @ gain.T
        # The models' own covariance fills in for what few residuals cannot show.
        spare, prior = (
            max(count - self._freedom / frame.window.n_outputs, 1),
            _PRIOR_WINDOWS * len(gain),
        )
        fixed = (residuals.T @ residuals + prior * self._covariance) / (spare + prior)
        fixed += self._floor + 1e-12 * np.diag(np.diag(fixed))
        return self._model(gain, norm, fixed, np.zeros_like(fixed), noise_std)

    def _norm_from(self, rows: Array) -> Array:
        """R for a fit on `rows` alone, which knows less in the directions that they excite less.

        A fold that holds out the only step of a step test knows next to nothing about it. Scored
        with the whole log's R, its errors would call for a radius in the hundreds.
        """
        full, part = self._query_root(self._frame.rows), self._query_root(rows)
        whiten = solve_triangular(full, np.eye(len(full)), trans="T")
        directions, kept, _ = np.linalg.svd(whiten @ part.T)
        widen = directions / np.maximum(kept, 1e-6) @ directions.T
        return self._norm @ full.T @ widen @ whiten

    def _query_root(self, rows: Array) -> Array:
        """The triangular root of the queries' Gram matrix, divided by the log's windows."""
        frame, window = self._frame, self._frame.window
        floor = np.zeros(window.query_size)
        floor[window.past_outputs] = np.tile(frame.floor, window.past)
        queries = rows[:, frame.position[: window.query_size]]
        return triangular(
            np.vstack([queries / np.sqrt(frame.matrix.effective_columns), np.diag(floor)])
        )

    def _model(
        self, gain: Array, norm: Array, fixed: Array, sensor: Array, noise_std: Array
    ) -> LinearModel:
        frame = self._frame
        error_model = LeverageErrorModel(
            fixed=frame.raw_covariance(fixed),
            per_leverage=frame.raw_covariance(self._per_leverage),
            sensor=frame.raw_covariance(sensor),
            norm=frame.on_raw_queries(norm),
            radius=GaussianRadius(frame.window),
        )
        return LinearModel(frame.window, frame.raw_gain(gain), 0 * gain, error_model, noise_std)

    def _parameter_error(self) -> tuple[Array, Array]:
        """(per_leverage, R) such that ‖Rz‖²·per_leverage stands for the covariance of Δgain·z.

        The two agree on average over the log's queries, and for every query on average over the
        predicted outputs.
        """
        frame, window = self._frame, self._frame.window
        size, count = window.query_size, frame.matrix.effective_columns
        usual = self._query_root(frame.rows)
        changes = np.concatenate(
            [
                np.sqrt(weight) * change
                for weight, chain in self._members
                for change in (self._deviations(chain, usual), (chain.gain - self._gain)[None])
            ]
        )
        errors = (changes @ usual.T).swapaxes(0, 1).reshape(len(self._gain), -1)
        unmodelled = _UNMODELLED / count * self._covariance
        per_leverage = errors @ errors.T + unmodelled + self._floor
        variance = np.diag(per_leverage)
        leverage = solve_triangular(usual, np.eye(size), trans="T")
        leverage *= np.sqrt(np.sum(np.diag(unmodelled + self._floor) / variance) / size)
        relative = (changes / np.sqrt(variance)[:, None]).reshape(-1, size)
        return per_leverage, triangular(np.vstack([relative, leverage])) / np.sqrt(len(variance))

    def _deviations(self, chain: Chain, usual: Array) -> Array:
        """Changes of one member's gain whose squares add up to its covariance.

        A state that no input reaches has parameters that the log hardly fixes, and to first order
        they move the prediction without limit. But on the log's own queries, with root `usual`, no
        parameter is less certain than a mean over the windows that do not overlap.
        """
        window, count = self._frame.window, self._frame.matrix.effective_columns
        limit = int(np.clip(_PROBE_VALUES // window.size**2, 8, _PROBES))
        changes = chain.responses(chain.model.deviations(limit))
        shares = np.mean(np.sum((changes @ usual.T) ** 2, axis=2) / np.diag(chain.covariance), 1)
        most = window.length / count * max(chain.model.freedom / len(changes), 1)
        return changes / np.sqrt(np.maximum(shares / most, 1))[:, None, None]
