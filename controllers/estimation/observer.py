"""The state of the plant and the disturbance observer, as one linear filter."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics

_ADDED_VARIANCE = 0.25  # what the estimate's own noise may add to the error over one horizon
_SLOWEST, _FASTEST = 0.03, 0.3  # of the gain: a load is learnt in 30 samples at most, 3 at least
_WITHOUT_MODEL = 0.05  # the gain of a rival, which knows nothing of its own errors
_FOLLOWING = 0.05  # per sample; it changes no prediction of a consistent model, so any will do
_AT_REST = 4.0  # a drift within this many standard deviations of the noise is none


class Observer:
    """Updates the estimate z = (state, operating point, last input) with each innovation ε:

        ε = y − expected·z,    z ← transition·z + gain·ε.

    With a disturbance observer, predictions are deviations from the operating point (u, y), which
    is taken to be a steady state of the plant. A constant load shifts the steady states, so the
    point moves off those of the model by the least that explains a share `rates` of ε. Along them
    it follows the plant. In a settled loop it is where the plant stands, and every prediction is
    exact. This works alike for stable, integrating and unstable plants.

    Attributes:
        gains: One for each sample since the start, and the last for all later ones.
        rates: The disturbance observer's gain for each output, or None if there is none.
        jump: The change of z that shifts an output as if it had always been so much higher.
        load: The map from z to the least change of (u, y), in the log's standard deviations, that
            takes the operating point to a steady state of the model.
        covariance: What the estimate's noise adds to the error of the outputs over a horizon.
    """

    def __init__(self, dynamics: Dynamics, chosen: list[int], disturbances: bool) -> None:
        n, m, p = dynamics.n_state, dynamics.n_inputs, dynamics.n_outputs
        sizes = np.cumsum([n, (m + p) * disturbances, m, p])
        state, point, applied, error = np.split(np.eye(sizes[-1]), sizes[:-1])
        one, u, y = np.split(np.eye(1 + m + p), [1, 1 + m])
        size, given = sizes[-2], np.vstack([one, u, y])
        # How far the predictions for a plant that stands at (1, u, y) leave it.
        offsets = dynamics.limited @ dynamics.equilibrium - np.tile(y, (dynamics.horizon, 1))
        expected = dynamics.limited[:p] @ dynamics.holding(state, applied)
        self.rates: Array | None = None
        self.covariance = np.zeros((len(offsets), len(offsets)))
        new_point, start, self.load = point, given[:0], point[:, :size]
        if disturbances:
            offset = offsets[:p] @ np.vstack([state[:1], point])
            expected -= offset
            self._shift = shift = -_least_change(offsets[:p, 1:], dynamics)
            scale = np.concatenate([dynamics.input_scale, dynamics.output_scale])
            self.load = shift @ offset[:, :size] / scale[:, None]
            effect = -offsets[:, 1:] @ shift
            self.rates = rates = _rates(effect[-p:], dynamics) * _trust(offsets[:p], dynamics)
            self.covariance = effect * rates / (2 - rates) * dynamics.error_std[0] ** 2 @ effect.T
            along = np.eye(m + p) + shift @ offsets[:p, 1:]
            new_point = point + shift * rates @ error
            new_point += _FOLLOWING * along @ (np.vstack([applied, expected]) - point)
            start = given[1:] + shift @ offsets[:p]
        new_state = dynamics.transition @ np.vstack([state, applied, expected + error])
        update = np.vstack([new_state, new_point, applied])
        self.expected, self.transition = expected[:, :size].copy(), update[:, :size].copy()

        self._point = slice(n, sizes[1])
        self.gains = np.tile(
            update[:, size:], (max(dynamics.past, len(dynamics.start_gains)) + 1, 1, 1)
        )
        self.gains[: len(dynamics.start_gains), :n] += dynamics.start_gains
        self.gains[: dynamics.past, self._point] = 0  # those errors come of the made-up past
        self.at_rest = np.vstack([dynamics.rest, start, u])
        self.jump = np.vstack([dynamics.equilibrium[:n], given[1:][: len(start)], u])[:, 1 + m :]
        self.drift = dynamics.limited @ dynamics.holding(dynamics.rest, u)
        self.drift -= np.tile(y, (dynamics.horizon, 1))
        self.noise = _AT_REST * dynamics.noise_std
        self.to_rest = _to_rest(self.drift[:, 1 : 1 + m], dynamics, chosen)
        self._past = dynamics.past

    def start(self, u: Array, y: Array) -> Array:
        """The estimate for a plant that has stood at the input `u` and the output `y`."""
        return self.at_rest @ np.concatenate([[1.0], u, y])

    def resting_input(self, guess: Array, y: Array) -> Array:
        """The constant input that keeps the plant at `y`: `guess`, if noise explains the rest."""
        drift = self.drift @ np.concatenate([[1.0], guess, y])
        if (np.sqrt(np.mean(drift.reshape(-1, len(y)) ** 2, axis=0)) <= self.noise).all():
            return guess
        return guess - self.to_rest @ drift

    def advance(self, estimate: Array, error: Array, samples: int) -> Array:
        """The estimate after the innovation `error`, with `samples` taken in before it."""
        gain = self.gains[samples - 1 if samples < len(self.gains) else -1]
        return self.transition.dot(estimate) + gain.dot(error)

    def innovation_response(self, steps: int) -> Array:
        """What a unit innovation adds to later predictions, shaped (steps, outputs, outputs)."""
        estimate, responses = self.gains[-1], []
        for _ in range(steps):
            responses.append(self.expected @ estimate)
            estimate = np.clip(self.transition @ estimate, -1e100, 1e100)  # it may be unstable
        return np.array(responses)

    def catch_up(self, estimate: Array, error: Array, samples: int) -> Array:
        """`advance` along a history, where the first errors are averaged so that few will do."""
        estimate = self.advance(estimate, error, samples)
        if self.rates is not None and samples > self._past:
            extra = np.maximum(1 / (samples - self._past) - self.rates, 0)
            estimate[self._point] += self._shift @ (extra * error)
        return estimate


def _least_change(offsets: Array, dynamics: Dynamics) -> Array:
    """The right inverse of `offsets` that moves (u, y) least, in the log's standard deviations."""
    inputs, outputs = dynamics.input_scale, dynamics.output_scale
    scale = np.concatenate([inputs, outputs])
    return scale[:, None] * np.linalg.pinv(offsets * scale / outputs[:, None], 1e-6) / outputs


def _rates(effect: Array, dynamics: Dynamics) -> Array:
    """The highest gains that keep the estimate's noise small beside the predictor's own error.

    With a gain L the estimate has L/(2 − L) times the variance of ε, and `effect` carries it to the
    end of the horizon. So the gain is high where the log's errors add up over time, as under
    process noise, and low where they are the sensor's.
    """
    if dynamics.model is None:
        return np.full(len(effect), _WITHOUT_MODEL)
    floor = 1e-3 * dynamics.output_scale  # errors below this count as none
    first, last = dynamics.error_std[[0, -1]] ** 2
    relative = effect**2 * (first + floor**2) / (last + effect**2 @ floor**2 + floor**2)[:, None]
    share = _ADDED_VARIANCE / (relative.sum(axis=0) + 1e-300)
    return np.clip(2 * share / (1 + share), _SLOWEST, _FASTEST)


def _trust(offsets: Array, dynamics: Dynamics) -> Array:
    """For each output, how far a shift of the operating point is known to move its next value.

    Fitted to a log with a change of load, a one-step predictor can have integral action of its own.
    Its `offsets` then vanish within their sampling error, and their inverse is noise without bound.
    So below two standard errors the gain falls with their square, as a Wiener filter's does.
    """
    if dynamics.model is None:
        return np.ones(len(offsets))
    scale = np.concatenate([dynamics.input_scale, dynamics.output_scale])
    shifts = dynamics.query @ dynamics.equilibrium[:, 1:] * scale
    errors, rows = dynamics.model.error_model, np.eye(len(offsets), len(dynamics.limited))
    noise = np.array([np.sum((errors.weighted_root(row[None]) @ shifts) ** 2) for row in rows])
    signal = np.sum((offsets[:, 1:] * scale) ** 2, axis=1)
    return signal / np.maximum(signal, 4 * noise + 1e-300)


def _to_rest(effects: Array, dynamics: Dynamics, chosen: list[int]) -> Array:
    """The least-squares map from a drift over the horizon to the chosen inputs that cause it."""
    moves = np.diag(dynamics.input_scale)[:, chosen]
    effects = (effects @ moves).reshape(dynamics.horizon, dynamics.n_outputs, -1)
    scale = np.maximum(np.abs(effects).max(axis=(0, 2)), 100 * dynamics.noise_std) + 1e-300
    matrix = (effects / scale[:, None]).reshape(-1, len(chosen))
    return moves @ np.linalg.pinv(matrix, 1e-3) / np.tile(scale, dynamics.horizon)
