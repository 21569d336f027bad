"""The nonlinear predictor."""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ddmpc import storage
from ddmpc.arguments import Array, as_positive, as_signal
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.data.excitation import has_two_levels
from ddmpc.errors import DataError, Finding, UnsupportedError, collect_warnings, warn
from ddmpc.identification.nonlinear.measured import MeasuredState
from ddmpc.identification.nonlinear.search import WORTH, Scored, best_network
from ddmpc.predictors.base import Data, Past
from ddmpc.predictors.calibration import check_enough_data
from ddmpc.predictors.min_mse import MinMSEPredictor
from ddmpc.predictors.model import LinearModel
from ddmpc.predictors.nonlinear.forecaster import Forecaster
from ddmpc.predictors.nonlinear.saving import forecaster_from, section_of
from ddmpc.screening.wording import quoted
from ddmpc.uncertainty.noise.window import WindowNoise

_log = logging.getLogger(__name__)

MOST_CHANNELS = 10  # the time of a fit grows with the fourth power of their number
_LEAST_WINDOWS = 100  # ten for each group that is held out
# A residual that only learns a drift by heart seldom seems to cut the error by this over √n, on n
# windows that do not overlap.
_CHANCE = 1.7
_FILTERED = 20  # samples of a window, behind the dead time, from which the state is estimated
# A plan on a model of short segments has no tail, so it gets the longest automatic horizon.
_WHOLE_PLAN = 30
_POOR = 0.2  # of an output's deviation; a model that leaves less has the plant's character
_LEARNT = 0.8  # of the linear error


class NonlinearPredictor(MinMSEPredictor):
    """A linear state-space model plus a small smooth residual, with nothing to tune.

    The residual is kept only if it predicts held-out data clearly better than a linear model does.
    Otherwise this is a `MinMSEPredictor`, as it is for an unstable plant that stays near one point.
    A plant that no linear model resembles, such as a pendulum that swings full circle, is learnt if
    its outputs show its whole state, and otherwise warned of. Beyond the range of the log, the
    model goes on linearly and its region widens. The same log gives the same result.

    Args:
        data: One trajectory or several, whose inputs visit many levels over the working range.
        past: Samples in the initial window, from which the state is estimated; or "auto".
        horizon: Samples to predict, or "auto".

    Attributes:
        forecaster: The nonlinear model, or None if the linear one was kept.
        error_ratio: The held-out error over the horizon, as a share of the linear predictor's.
    """

    forecaster: Forecaster | None = None
    error_ratio: float = 1.0

    def __init__(self, data: Data, past: Past = "auto", horizon: Past = "auto") -> None:
        data = Trajectory.concatenate(data)
        if (channels := data.n_inputs + data.n_outputs) > MOST_CHANNELS:
            raise UnsupportedError(
                f"NonlinearPredictor takes at most {MOST_CHANNELS} inputs and outputs together, "
                f"but the log has {channels}. Split the plant, or use MinMSEPredictor."
            )
        super().__init__(data, past, horizon, matrix="posterior")

    @property
    def is_nonlinear(self) -> bool:
        """Whether the residual was kept."""
        return self.forecaster is not None

    @property
    def noise_std(self) -> Array:
        """The estimated standard deviation of the white noise on each output."""
        return (self.forecaster.region if self.forecaster else self.model).noise_std.copy()

    def model_for(self, query: Array) -> LinearModel:
        if self.forecaster is None:
            return self.model
        (y,), (novelty,) = self.forecaster.predict(query[None])
        region, one = self.forecaster.region, np.eye(1, len(query))
        errors = replace(region.error_model, norm=novelty * one)
        return replace(region, gain=y[:, None] * one, bias=0 * region.bias, error_model=errors)

    def simulate(self, u_past: ArrayLike, y_past: ArrayLike, u: ArrayLike) -> Array:
        """The outputs for any number of input rows, from the state that the past rows show."""
        if self.forecaster is None:
            return super().simulate(u_past, y_past, u)
        u_past = as_signal(u_past, "u_past", (self.past, self.n_inputs))
        y_past = as_signal(y_past, "y_past", (self.past, self.n_outputs))
        u = as_signal(u, "u", (len(as_signal(u, "u")), self.n_inputs))
        with np.errstate(all="ignore"):
            y = self.forecaster.simulate(np.vstack([u_past, u]), y_past)
        if not np.isfinite(y).all():
            raise DataError("The outputs overflow, as the model is unstable. Simulate fewer rows.")
        return y

    def retention(self, window: int | None, forgetting: float | None) -> tuple[int, float]:
        """Updates are refused."""
        raise UnsupportedError(
            "NonlinearPredictor supports neither update nor adapt=: a loop's samples cover too "
            "little of the range. Call refit on the old log and the new one together."
        )

    def to_section(self) -> storage.Section:
        nonlinear = self.forecaster and section_of(self.forecaster)
        return super().to_section() | {"nonlinear": nonlinear, "error_ratio": self.error_ratio}

    def _restore(self, section: storage.Section) -> None:
        if section["nonlinear"] is not None:
            self.forecaster = forecaster_from(section["nonlinear"], self._window, self.scales)
            self.error_ratio = as_positive(section["error_ratio"], "error_ratio")

    def _start(self, data: Trajectory, past: Past, horizon: Past) -> None:
        """The network is tried against a regression on the log's own windows, in a window that
        suits that. Where it does not win, or windows are too few, the default takes over."""
        self.forecaster, self.error_ratio, self._matrix = None, 1.0, "hankel"
        self._gamma = "smm"
        try:
            with collect_warnings():  # they would be about a fit that only serves as a rival
                super()._start(data, past, horizon)
        except DataError:
            pass
        else:
            self._try_networks(data, isinstance(past, str), isinstance(horizon, str))
        self._matrix = "posterior"
        if self.forecaster is None:
            super()._start(data, past, horizon)

    def _try_networks(self, data: Trajectory, auto_past: bool, auto_horizon: bool) -> None:
        past, horizon = self.past, self.horizon
        windows = len(SignalMatrix(data, max(past, _FILTERED), max(horizon, _FILTERED)))
        if windows < _LEAST_WINDOWS or not np.ptp(data.y, axis=0).all():
            return
        _log.info("Fitting the nonlinear model")
        log = data.standardised()
        self._keep_if_better(data, best_network(log, past - 1), auto_past, horizon)
        if self._unexplained() > _POOR and (measured := MeasuredState(log, past - 1)).is_nonlinear:
            _log.info("Fitting it again, on short segments")
            horizon = max(horizon, _WHOLE_PLAN) if auto_horizon else horizon
            self._keep_if_better(data, measured.network(), auto_past, horizon)
            if self.error_ratio > _LEARNT:
                unexplained = self._unexplained()
                warn(
                    Finding(
                        "linearity.not_learnt",
                        "warning",
                        "The plant is nonlinear, and was not learnt: over the horizon, the "
                        f"held-out error is {unexplained:.0%} of an output's standard deviation.",
                        "Log for longer, or over a narrower range, or with outputs that show the "
                        "whole state, such as a speed beside each position.",
                        {"error": unexplained},
                        needs_experiment=True,
                    )
                )
        two = has_two_levels(data.u) & (self.scales.input_std > 0)
        if self.is_nonlinear and two.any():
            names = quoted(np.array(data.input_names)[two])
            warn(
                Finding(
                    "linearity.two_levels",
                    "warning",
                    f"The log has only two levels of {names}, so the nonlinear model guesses "
                    "between them, and its region may not hold there.",
                    'Log with many levels, as collect(..., excitation="multilevel") does.',
                    needs_experiment=True,
                )
            )

    def _keep_if_better(
        self, data: Trajectory, fits: tuple[Scored, Scored] | None, auto_past: bool, horizon: int
    ) -> None:
        """Take the network of `fits` if it predicts held-out windows clearly better than both its
        linear rival and the model so far."""
        if fits is None:
            return
        before = vars(self).copy()
        least = int(fits[0].fit.problem.delays.max()) + _FILTERED
        past = max(self.past, least) if auto_past else self.past
        if (past, horizon) != (self.past, self.horizon):
            try:
                with collect_warnings():  # the first fit has spoken of this log
                    super()._start(data, past, horizon)
            except DataError:
                vars(self).update(before)
        horizon = self.horizon
        matrix = SignalMatrix(data, self.past, horizon)
        forecaster, flat = (Forecaster.of(fit, matrix, self.scales, self.model) for fit in fits)
        rivals = forecaster.mean_squares / [self._linear_error(matrix), flat.mean_squares]
        to_linear, to_flat = np.log(rivals).mean(axis=1) / 2
        ratio = float(np.exp(to_linear))
        if ratio < WORTH * self.error_ratio and to_flat < -_CHANCE * np.sqrt(horizon / len(data)):
            self.forecaster, self.error_ratio = forecaster, ratio
        else:
            vars(self).update(before)

    def _unexplained(self) -> float:
        """The worst output's held-out error over the horizon, in its standard deviations."""
        errors = (self.forecaster.region if self.forecaster else self.model).error_model
        squares = np.diag(errors.fixed + errors.sensor).reshape(self.horizon, -1).mean(axis=0)
        return float(np.max(np.sqrt(squares) / self.scales.output_std))

    def _linear_error(self, matrix: SignalMatrix) -> Array:
        """The linear predictor's mean squared error in each output, on held-out windows."""
        noise, size = (
            WindowNoise.white(matrix.window, self.model.noise_std),
            matrix.window.query_size,
        )
        squares, count = np.zeros(self.horizon * self.n_outputs), 0
        for training, held_out in matrix.folds():
            with suppress(DataError):
                check_enough_data(training)
                queries, outputs = np.hsplit(held_out.root, [size])
                gain = self._fit_once(training, noise)[0].gain
                squares += np.sum((outputs - queries @ gain.T) ** 2, axis=0)
                count += len(held_out)
        return squares.reshape(self.horizon, -1).mean(axis=0) / (count or np.nan)
