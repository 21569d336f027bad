"""The estimator's matrices, built once."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, null_space

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.models import FilterModel
from ddmpc.controllers.model.dynamics import Dynamics

# What a fully alert filter expects in each sample, in variances of the innovation: a step of each
# output, and the effect of a load at the inputs over its first ten samples. These are the most
# that leave the loops of benchmarks/loads.py sound when their model is wrong.
_OFFSET, _LOAD, _AGE = 0.3, 0.015, 10
CALM = 2e-4  # the least alertness: it costs a tenth of the sensor's noise
BLIND = 0.05  # the alertness while a reading is missing, since a load would then go unseen
NEAR = 10.0  # of the log's deviations: the largest jump of a reading that needs no sign of life
_LEAK = 0.01  # per sample, along loads that cancel; no prediction changes, so any will do
_RANGE = 3.0  # standard deviations, which the inputs of a log stay within
_AT_REST = 4.0  # a drift within this many standard deviations of the noise is none
_UNSEEN = 1e-8  # of the innovation's variance: a usual load that adds less has no effect
_SETTLING = 600  # steps after which a covariance is taken to be steady


class Estimator:
    """A Kalman filter on a model's state x, with a load d on each chosen input and each output.

        x_k+1 = A x_k + B (u_k + d_u) + w_k,    y_k+1 = C x_k + D (u_k + d_u) + d_y + v_k

    The loads are random walks, whose steps grow with the filter's alertness. The estimate is
    z = (1, memory, x, d_u, d_y, last input). The memory holds lags of the acting inputs, which tell
    how far the model's doubt matters; no reading corrects it.

    Attributes:
        predict: The map from z to the next z and the next outputs, before the measurement.
        system: The same for the part (x, d) that has a covariance.
        calm_noise: The covariance of the noise that is added to that.
        load_noise: For each output, what full alertness adds to it, flattened.
        gain_noise: Likewise for each input, what a unit step of its load adds.
        gain_std, logged: The relative doubt in each input's gain; its (least, most) in the log.
        spread: The map from a correction of (x, d) to one of z.
        jump: The change of z that shifts an output as if it had always been so much higher.
        at_rest: The map from (1, u, y) to z, for a plant that has stood there.
        laws: L, with L·(1, u, y) = 0 at the model's steady states.
        state, model_state, loads: Maps from z to the plan's state, to (1, x), and to the
            difference (−d_u, d_y) between the plant's (u, y) and the model's.
        scaled_loads, unusual: Maps from z to the loads, in the log's standard deviations; and to
            those and the inputs, as shares of what the log has seen.
        variance: That of each innovation, with no loads.
        real_share: How much of that the log showed, and is not the `least_noise`.
        sharpness: What makes up for that, in an innovation over its standard deviation.
        gates, scales: The settings of `screen`: outputs, then measured disturbances.
    """

    def __init__(
        self, dynamics: Dynamics, fit: FilterModel, chosen: list[int], loads: bool, screens: bool
    ) -> None:
        self.fit, model, self.has_loads = fit, fit.model, loads
        (n, m), p, self.n_inputs = model.B.shape, len(model.C), dynamics.n_inputs
        self.output_mean, self.output_scale = dynamics.scales.output_mean, dynamics.output_scale
        loaded = [*chosen, *range(m, m + p)] if loads else []
        ends = np.cumsum([1, dynamics.n_state - 1 - n, n, len(loaded), m])
        self.size, self._filtered = int(ends[-1]), slice(ends[1], ends[3])
        z = np.eye(self.size)
        one, _, x, d, applied = np.split(z, ends[:-1])
        self.state, self.model_state = z[: dynamics.n_state], np.vstack([one, x])
        to_plant = np.diag(np.repeat([-1.0, 1.0], [m, p]))[:, loaded]
        self.loads = to_plant @ d
        self.laws, scale = model.steady_laws(), np.r_[dynamics.input_scale, self.output_scale]

        given = np.eye(1 + m + p)
        shifted = given + _least_change(self.laws, scale, loaded)
        rest = np.vstack([dynamics.rest[: ends[1]], fit.rest])
        self.at_rest = np.vstack([rest @ shifted, to_plant.T @ (given - shifted)[1:], given[1:-p]])
        self.jump = z[:, ends[3] - p : ends[3]] if loads else self.at_rest[:, -p:]
        self.scaled_loads = self.loads / scale[:, None]
        off_centre = applied - dynamics.scales.input_mean[:, None] * one
        self.unusual = np.vstack([self.scaled_loads, off_centre / (_RANGE * scale[:m, None])])

        acting = applied - self.loads[:m]
        self._to_model = np.vstack([one, x, acting])
        next_x, y = np.split(model.system @ self._to_model, [n])
        memory = (dynamics.transition @ np.vstack([self.state, acting, y]))[1 : ends[1]]
        following = np.vstack([one, memory, next_x, d, applied])
        # Loads that cancel in a steady state cannot be seen, and would wander without bound.
        hidden = null_space(self.laws[:, 1:][:, loaded] * scale[loaded]) if loads else d[:, :0]
        steady = np.eye(1 + m + p)[:, 1:][:, loaded] * scale[loaded] @ hidden
        along = np.vstack([rest @ steady, -to_plant.T @ steady[1:], 0 * steady[1:-p]])
        following += _LEAK * along @ (hidden.T / scale[loaded] @ self.loads[loaded] @ following)
        self.predict = np.vstack([following, y + self.loads[m:]])
        self._from_model = block_diag(x.T, np.eye(p))
        self._kept = kept = np.r_[ends[1] : ends[3], self.size : self.size + p]
        self.system = np.ascontiguousarray(self.predict[kept, self._filtered])
        self.spread = z[:, self._filtered].copy()

        shocks = np.delete(np.eye(len(kept)), np.s_[n:-p], axis=1)
        self.calm_noise = shocks @ model.noise @ shocks.T
        self.load_noise = np.zeros((p, self.calm_noise.size))
        self.calm_noise[-p:, -p:] += np.diag(fit.least_noise**2)
        self.variance = np.diag(self.settled(0.0))[-p:]
        real = np.minimum(np.diag(model.noise)[n:] / self.variance, 1)
        self.real_share = np.where(fit.least_noise > 0, real, 1.0)
        self.sharpness: list[float] = np.minimum(self.real_share**-0.5, 100).tolist()
        padding = np.zeros((len(loaded),) * 2)
        self.first_covariance = self.broad_covariance = block_diag(fit.first_covariance, padding)
        self._set_gain_doubt(dynamics, chosen if loads else [])
        if loads:
            self._slowed = self.system / max(np.abs(np.linalg.eigvals(model.A)).max(), 1.0)
            self.load_noise = self._load_noise(n, scale[chosen]).reshape(p, -1)
            calm = np.minimum(CALM * self._colour() ** 2, BLIND)
            self.calm_noise += (calm @ self.load_noise).reshape(self.calm_noise.shape)
            self.first_covariance = self.first_covariance + _posterior(self.alert, p)
            broad = block_diag(model.state_covariance, np.diag(scale[loaded] ** 2))
            self.broad_covariance = self.first_covariance + broad

        self._set_gates(dynamics, chosen, screens)
        self.rest_drift = dynamics.limited @ dynamics.holding(dynamics.rest, given[1:-p])
        self.rest_drift -= np.tile(given[-p:], (dynamics.horizon, 1))
        self.rest_noise = _AT_REST * dynamics.noise_std
        self.to_rest = _to_rest(self.rest_drift[:, 1:-p], dynamics, chosen)

    def slow_to(self, quickness: float) -> None:
        """Let full alertness expect only this share of the loads' noise."""
        self.load_noise = quickness * self.load_noise
        vars(self).pop("alert", None)

    def settled(self, alertness: float) -> Array:
        """The covariance of the next (x, d, y) in the long run, at this alertness beyond calm."""
        noise, p = self.calm_noise + alertness * self._all_loads, len(self.load_noise)
        joint = noise
        for _ in range(_SETTLING):
            last, joint = joint, self.system @ _posterior(joint, p) @ self.system.T + noise
            if (np.abs(np.diag(joint - last)) <= 1e-4 * np.abs(np.diag(joint)) + 1e-300).all():
                break
        return joint

    @cached_property
    def calm(self) -> Array:
        """`settled`, in calm."""
        return self.settled(0.0)

    @cached_property
    def alert(self) -> Array:
        """`settled`, when fully alert."""
        return self.settled(1.0)

    @cached_property
    def calm_covariance(self) -> Array:
        """The covariance of an estimate in calm."""
        return _posterior(self.calm, len(self.variance))

    def gain(self, joint: Array) -> Array:
        """The map from an innovation to the correction of z, for a result of `settled`."""
        p = len(self.variance)
        return self.spread @ np.linalg.solve(joint[-p:, -p:], joint[-p:, :-p]).T

    def with_own_error(self, dynamics: Dynamics) -> Dynamics:
        """`dynamics`, whose Σ gains Γ·Σ_yini·Γᵀ: here the effect of the estimate's error in calm.

        The Σ of raw readings has that term already, and so has a nonlinear model's.
        """
        model = dynamics.model
        if model is None or not dynamics.is_filtered:
            return dynamics
        free = self.free_response(dynamics.horizon) * np.sqrt(self.real_share)[:, None]
        free, errors = free.reshape(-1, free.shape[2]), model.error_model
        errors = replace(errors, fixed=errors.fixed + free @ self.calm_covariance @ free.T)
        return replace(dynamics, model=replace(model, error_model=errors))

    def free_response(self, steps: int) -> Array:
        """The map from (x, d) to each of the next outputs, shaped (steps, outputs, len(x, d))."""
        p = len(self.variance)
        responses = [self.system[-p:]]
        for _ in range(steps - 1):
            responses.append(np.clip(responses[-1] @ self.system[:-p], -1e100, 1e100))
        return np.array(responses)

    def lasting_effects(self, chosen: list[int], steps: int) -> tuple[Array, Array]:
        """Maps from z to what the chosen inputs, and the loads, add to the outputs in this time.

        The first is zero if no loads are estimated.
        """
        n, m, p = len(self.fit.model.A), self.n_inputs, len(self.variance)
        gain = np.zeros((p, m))
        if self.has_loads:
            response = self.system[-p:] @ np.linalg.matrix_power(self.system[:-p], steps - 1)
            gain[:, chosen] = response[:, n:-p]
        return np.pad(gain, ((0, 0), (self.size - m, 0))), self.loads[m:] - gain @ self.loads[:m]

    @property
    def _all_loads(self) -> Array:
        return self.load_noise.sum(axis=0).reshape(self.calm_noise.shape)

    def _colour(self) -> Array:
        """How many times the noise of ten samples exceeds that of one, unstable growth aside."""
        p, joint = len(self.variance), self.calm_noise
        for _ in range(_AGE):
            joint = self._slowed @ joint[:-p, :-p] @ self._slowed.T + self.calm_noise
        return np.diag(joint)[-p:] / np.diag(self.calm_noise)[-p:]

    def _load_noise(self, n: int, usual: Array) -> Array:
        """For each output, what may have happened unnoticed that makes its innovations drift.

        A load at an input came some samples ago, so it comes with its effect on the state since.
        It counts by that input's share in the output, and that output's share in the input.
        """
        p, size = len(self.variance), np.sqrt(self.variance)
        effects = [self.system[:, n:-p] * usual]
        for _ in range(100):
            effects.append(self._slowed @ effects[-1][:-p])
        slopes = np.linalg.norm(np.diff(effects, axis=0, prepend=0)[:, -p:] / size[:, None], axis=1)
        onset = np.argmax(slopes >= slopes.max(axis=0) / 5, axis=0)  # the dead time, in effect
        ages = np.maximum(np.arange(len(effects))[:, None] - onset, 0)
        roots = (np.array(effects) * np.exp(-ages / _AGE)[:, None]).transpose(2, 1, 0)
        covariances = roots @ roots.swapaxes(1, 2)
        seen = covariances.diagonal(axis1=1, axis2=2)[:, -p:] / self.variance + _UNSEEN
        shares = seen**2 / seen.sum(axis=0) / seen.sum(axis=1, keepdims=True) ** 2
        offsets = (self.system[:, -p:] * size).T
        steps = offsets[:, :, None] * offsets[:, None]
        return _LOAD * np.tensordot(shares.T, covariances, 1) + _OFFSET * steps

    def _set_gain_doubt(self, dynamics: Dynamics, loaded: list[int]) -> None:
        """A nonlinear model has its own measure of novelty, and a given one is taken as it is."""
        m, n, self.input_mean = self.n_inputs, len(self.fit.model.A), dynamics.scales.input_mean
        self.gain_noise, self.gain_std = np.zeros((m, self.calm_noise.size)), np.zeros(m)
        self.logged = np.array([self.input_mean] * 2)
        if loaded and dynamics.model and dynamics.fit and not dynamics.curved:
            u, effects = dynamics.fit.data.u, self.system[:, n : n + len(loaded)].T
            self.logged, self.gain_std = np.array([u.min(0), u.max(0)]), dynamics.fit.plant.gain_std
            for channel, effect in zip(loaded, effects, strict=True):
                self.gain_noise[channel] = np.outer(effect, effect).ravel()

    def _set_gates(self, dynamics: Dynamics, chosen: list[int], screens: bool) -> None:
        """An output may also move twice as far as it usually does in a sample. Nothing predicts a
        measured disturbance, so it may move by ten of the log's standard deviations."""
        measured = np.delete(dynamics.scales.input_std, chosen)
        scales = np.r_[dynamics.scales.output_std, measured]
        judged = (scales > 0) & (dynamics.data is not None and screens)
        gates = np.r_[2 * dynamics.step_std, NEAR * measured]
        self.gates: list[float] = np.where(judged, gates, np.inf).tolist()
        self.scales: list[float] = np.where(judged, scales, np.inf).tolist()


def _posterior(joint: Array, p: int) -> Array:
    """The covariance of the rest, once the last p entries are known."""
    return joint[:-p, :-p] - joint[:-p, -p:] @ np.linalg.solve(joint[-p:, -p:], joint[-p:, :-p])


def _least_change(laws: Array, scale: Array, free: list[int]) -> Array:
    """The map from (1, u, y) to the least change of its `free` entries that meets the laws."""
    moves = np.eye(1 + len(scale))[:, 1:][:, free] * scale[free]
    return -moves @ np.linalg.pinv(laws @ moves) @ laws


def _to_rest(effects: Array, dynamics: Dynamics, chosen: list[int]) -> Array:
    """The least-squares map from a drift over the horizon to the chosen inputs that cause it."""
    moves = np.diag(dynamics.input_scale)[:, chosen]
    effects = (effects @ moves).reshape(dynamics.horizon, dynamics.n_outputs, -1)
    scale = np.maximum(np.abs(effects).max(axis=(0, 2)), 100 * dynamics.noise_std) + 1e-300
    matrix = (effects / scale[:, None]).reshape(-1, len(chosen))
    return moves @ np.linalg.pinv(matrix, 1e-3) / np.tile(scale, dynamics.horizon)
