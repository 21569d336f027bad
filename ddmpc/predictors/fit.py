"""The one fit of a log, which predictors, controllers, the review and the check all share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory, Window
from ddmpc.data.excitation import busiest_stretch
from ddmpc.data.parts import Part, complete_parts
from ddmpc.identification.candidates import Traits
from ddmpc.identification.curvature import Curvature, find_curvature
from ddmpc.identification.fit import MOST_ROWS, fit_plant
from ddmpc.identification.known import Knowledge
from ddmpc.identification.plant import Plant
from ddmpc.identification.samples import Samples
from ddmpc.linalg import single_thread
from ddmpc.predictors.horizon_errors import HorizonErrors, horizon_errors
from ddmpc.predictors.model import LinearModel
from ddmpc.predictors.posterior import Expectation, WindowPosterior
from ddmpc.screening.analysis import analyse
from ddmpc.uncertainty.error_model import LeverageErrorModel
from ddmpc.uncertainty.radius import GaussianRadius
from ddmpc.uncertainty.sensor_noise import SensorNoise

# The window on which sensor noise is told from the plant's: (past, horizon), and its most values.
_SENSOR_WINDOW, _SENSOR_VALUES = (10, 20), 600


@dataclass(frozen=True, eq=False)
class Fit:
    """The plant behind a log. Each part is worked out when it is first read, and then kept.

    Attributes:
        weights: How much each row counts, if not all alike.
        known, feedthrough: What the user says of the plant.
        noise_std: That of each sensor, if the user says so. Regions are then Gaussian.
        last: An earlier fit's plant, from which this one starts.
    """

    data: Trajectory
    weights: Array | None = None
    known: Knowledge | None = None
    feedthrough: bool | None = None
    noise_std: Array | None = None
    last: Plant | None = None

    @cached_property
    def traits(self) -> Traits:
        """What is settled before any model is fitted."""
        data, analysis = self.data, analyse(self.data)
        known = self.known or Knowledge.of(None, data.input_names, data.output_names)
        direct = analysis.feedthrough if self.feedthrough is None else self.feedthrough
        return Traits(direct, analysis.dead_times, known)

    @cached_property
    def plant(self) -> Plant:
        """The mean model and its doubt."""
        with single_thread():
            return fit_plant(self.data, self.traits, self.weights, self.last)

    @cached_property
    def sensors(self) -> SensorNoise:
        """How much of the errors is the sensors'; none, where the log has too few whole windows.

        A slow output is judged at its own rate, as the noise of a reading is the same at any.
        """
        plant, data = self.plant, self.data
        if self.weights is None:
            data = busiest_stretch(data, MOST_ROWS)
        sensors = SensorNoise.unknown(np.linalg.norm(plant.noise_root, axis=1) * plant.output_unit)
        with single_thread():
            for part in complete_parts(data):
                if (matrix := self._sensor_windows(part)) is not None:
                    sensors = sensors.with_those(SensorNoise.of(matrix), part.outputs, part.spacing)
        return sensors

    def _sensor_windows(self, part: Part) -> SignalMatrix | None:
        """The longest windows of this part that there are enough of, if any."""
        log, (past, horizon) = part.log, _SENSOR_WINDOW
        past = max(past, int(np.nanmax(self.traits.dead_times, initial=0) / part.spacing) + 3)
        weights = None if self.weights is None else self.weights[part.rows]
        while horizon >= 3:
            if (past + horizon) * (log.n_inputs + log.n_outputs) <= _SENSOR_VALUES:
                matrix = SignalMatrix(log, past, horizon, weights=weights)
                if matrix.effective_columns >= 2 * matrix.window.size:
                    return matrix
            past, horizon = -(-3 * past // 4), 2 * horizon // 3
        return None

    @cached_property
    def expectation(self) -> Expectation:
        """What the plant's windows are expected to hold."""
        return Expectation(self.plant)

    @cached_property
    def curvature(self) -> Curvature:
        """The nonlinearity that the log shows, if any."""
        with single_thread():
            return find_curvature(self.plant, self.data)

    def updated(self, data: Trajectory, weights: Array) -> Fit:
        """The fit of newer samples, which starts from this one.

        The traits stay, as updates mostly come from a closed loop, where they are harder to tell.
        """
        other = replace(self, data=data, weights=weights, last=vars(self).get("plant", self.last))
        vars(other)["traits"] = self.traits
        return other

    def errors(self, horizon: int) -> HorizonErrors:
        """What the held-out innovations say of the errors over this horizon."""
        kept = vars(self).setdefault("_errors", {})
        if horizon not in kept:
            kept[horizon] = horizon_errors(self.plant, horizon, len(self.data))
        return kept[horizon]

    def window_model(self, window: Window) -> LinearModel:
        """The prediction from a window of readings, and its error, in the user's units."""
        plant, m, horizon = self.plant, window.n_inputs, window.horizon
        posterior = WindowPosterior(self.expectation, window)
        per_leverage, norm = posterior.parameter_error()
        if self.noise_std is None:
            errors = self.learnt(posterior.covariance(self.errors(horizon).innovations), window)
        else:
            std = self.declared_std / plant.output_unit
            passed = posterior.gain[:, window.past_outputs] * np.tile(std, window.past)
            fixed = self.in_units(posterior.transient + passed @ passed.T)
            sensor = np.diag(np.tile(self.declared_std, horizon) ** 2)
            errors = _without_leverage(fixed, sensor, GaussianRadius(window))

        def along_query(values: Array) -> Array:
            return np.r_[np.tile(values[:m], window.length), np.tile(values[m:], window.past)]

        def on_raw_queries(maps: Array) -> Array:
            slopes = maps[:, 1:] / along_query(plant.unit)
            return np.column_stack([maps[:, 0] - slopes @ along_query(plant.mean), slopes])

        gain = on_raw_queries(posterior.gain) * np.tile(plant.output_unit, horizon)[:, None]
        gain[:, 0] += np.tile(plant.mean[m:], horizon)
        errors = replace(
            errors, per_leverage=self.in_units(per_leverage), norm=on_raw_queries(norm)
        )
        noise_std = self.sensors.std if self.noise_std is None else self.declared_std
        return LinearModel(window, gain, np.zeros_like(gain), errors, noise_std)

    def learnt(self, measured: Array, window: Window) -> LeverageErrorModel:
        """The error model with this standardised covariance of measured outputs, and no doubt."""
        radius = replace(self.errors(window.horizon).radius, window=window)
        errors = _without_leverage(self.in_units(measured), 0 * measured, radius)
        return self.sensors.split(errors)

    def from_known_state(self, window: Window) -> LeverageErrorModel:
        """The error of a prediction from the state of the fit's own filter, before any doubt.

        Declared noise that the innovations do not show is coloured, or yet to come. The filter
        would follow it, so it counts as an error of the outputs, though not of the readings.
        """
        plant, horizon = self.plant, window.horizon
        if self.noise_std is None:
            return self.learnt(self.errors(horizon).covariance, window)
        white = np.kron(np.eye(horizon), plant.noise_root)
        root = plant.to_errors(horizon) @ white
        shown = np.sum(plant.noise_root**2, axis=1) * plant.output_unit**2
        declared, none = self.declared_std**2, np.zeros(len(shown))
        sensors = SensorNoise(self.declared_std, declared, none, none + 1, self.sensors.precision)
        errors = _without_leverage(self.in_units(root @ root.T), 0 * white, GaussianRadius(window))
        errors = sensors.split(errors)
        unseen = np.kron(np.ones((horizon, horizon)), np.diag(np.maximum(declared - shown, 0)))
        return replace(errors, fixed=errors.fixed + unseen, sensor=errors.sensor - unseen)

    def simulate(self, u_past: Array, y_past: Array, u: Array) -> Array:
        """The expected outputs for the inputs `u`, after these rows."""
        plant, m = self.plant, u.shape[1]
        posterior = vars(self).get("_posterior")
        if posterior is None or posterior.window.past != len(u_past):
            window = Window(len(u_past), 1, m, y_past.shape[1])
            posterior = vars(self)["_posterior"] = WindowPosterior(self.expectation, window)
        inputs = (np.vstack([u_past, u]) - plant.mean[:m]) / plant.unit[:m]
        outputs = posterior.simulate(inputs, (y_past - plant.mean[m:]) / plant.output_unit)
        return plant.mean[m:] + plant.output_unit * outputs

    @cached_property
    def declared_std(self) -> Array:
        """`noise_std`, or the least noise that the arithmetic can carry."""
        assert self.noise_std is not None
        return np.maximum(self.noise_std, Samples.of(self.data).floor * self.plant.output_unit)

    def in_units(self, covariance: Array) -> Array:
        """The covariance of standardised outputs over a horizon, in the user's units."""
        unit = np.resize(self.plant.output_unit, len(covariance))
        return (covariance + covariance.T) / 2 * np.outer(unit, unit)


def _without_leverage(fixed: Array, sensor: Array, radius: GaussianRadius) -> LeverageErrorModel:
    fixed = fixed + 1e-12 * np.diag(np.diag(fixed))
    return LeverageErrorModel(
        fixed=fixed, sensor=sensor, per_leverage=0 * fixed, norm=np.zeros((0, 0)), radius=radius
    )
