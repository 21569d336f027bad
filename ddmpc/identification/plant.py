"""The one model of the plant that is fitted to a log, and how unsure it is."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from ddmpc.arguments import Array
from ddmpc.data.signal_matrix import FOLDS
from ddmpc.identification.process_model import Structure
from ddmpc.identification.record import observability
from ddmpc.identification.reduction import Balanced, Innovations, mirroring_gain
from ddmpc.identification.state_space import StateSpace

RESPONSE_STEPS = 300  # show the dead time and the rise time of any sensibly sampled plant
TEST_STEPS = 150  # over which the effect of an input on the errors is followed
# Of the doubt's variance in a region or a margin: Laplace's method sees only the models near
# those found. With this factor, regions from short logs of known plants hold their level.
OVERCONFIDENCE = 3.0
_UNSTABLE = 1.01  # a mode that grows faster is held by feedback in any experiment


class StepTest(NamedTuple):
    """The results of `step_test`, and of `errors_along` those `signals`."""

    states: Array
    signals: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class Plant:
    """The mean of the models that explain a log, in standardised units.

    Any of those models differs from the mean by what it adds to the one-step error:

        ε_k = Σ_r θ_r·Σ_j doubt[r, j]·(u, y)_k−j + θ₀·offset_doubt,

    where (u, y) are deviations from the log's mean, and θ is standard normal.

    Attributes:
        mean, unit: Of the inputs and then the outputs, in the user's units.
        model: The mean model.
        noise_root: A root of the covariance of its innovations.
        state_covariance: That of its state over the log.
        doubt: Shaped (directions, lags, outputs, inputs + outputs).
        held_out: For each row that was fitted, the innovations that a fit without that part of the
            log leaves there, shrunk by that fit's own doubt.
        structures: For each output, those of its low-order members. An update starts from them.
    """

    mean: Array
    unit: Array
    model: Innovations
    noise_root: Array
    state_covariance: Array
    doubt: Array
    held_out: Array
    structures: tuple[tuple[Structure, ...], ...]

    @property
    def n_inputs(self) -> int:
        return self.model.B.shape[1]

    @property
    def output_unit(self) -> Array:
        return self.unit[self.n_inputs :]

    @cached_property
    def state_space(self) -> StateSpace:
        """The mean model, in the user's units."""
        m, scaled = self.n_inputs, self.model.state_space(self.noise_root, self.state_covariance)
        return scaled.in_units(self.mean[:m], self.unit[:m], self.mean[m:], self.unit[m:])

    @cached_property
    def feedback(self) -> Array:
        """The `stabilising_gain` of the mean model."""
        return stabilising_gain(self.model)

    @cached_property
    def step_test(self) -> StepTest:
        """The mean model after a step of each input, under that feedback."""
        states, signals = step_test(self.model, TEST_STEPS, self.feedback)
        return StepTest(states, signals, errors_along(self.doubt, signals))

    @property
    def offset_doubt(self) -> Array:
        """The standard deviation of each output's ε at the log's mean.

        It is how far the mean of the held-out innovations moves between parts of the log.
        """
        parts = np.array_split(self.held_out, min(FOLDS, len(self.held_out)))
        means = [part.mean(axis=0) for part in parts]
        return np.sqrt(np.mean(np.square(means), axis=0))

    @cached_property
    def gain_std(self) -> Array:
        """For each input, the error of its gain that the doubt amounts to, as a share, up to 1.

        It is the size of ε after a step, over that of the innovations if the step did nothing.
        """
        model, whiten = self.model, np.linalg.inv(self.noise_root)
        seen = observability(model.C, model.transition, TEST_STEPS - 1) @ model.drive[:, 1:]
        unmet = np.cumsum([model.D, *seen[..., : self.n_inputs]], axis=0)
        doubt = np.sum((whiten @ self.step_test.errors) ** 2, axis=(0, 1, 2))
        return np.sqrt(np.minimum(doubt / (np.sum((whiten @ unmet) ** 2, axis=(0, 1)) + 1e-300), 1))

    def input_output_model(self) -> tuple[Array, Array, Array, Array]:
        """(A, B, C, D) in the user's units, without the states that the inputs hardly reach."""
        model, m = self.model, self.n_inputs
        balanced = Balanced(model, 1.0, self.noise_root, noisy=False)
        doubt = np.diff(self.step_test.errors, axis=1, prepend=0)
        doubt = np.sqrt(np.sum(doubt**2, axis=(0, 1, 3)) / np.sum(self.noise_root**2, axis=1))
        model = balanced.within(float(doubt.min(initial=1.0, where=doubt > 0)) / 4)
        to_y, from_u = self.unit[m:, None], 1 / self.unit[:m]
        return model.A, model.B * from_u, to_y * model.C, to_y * model.D * from_u

    def noise_response(self, steps: int) -> Array:
        """The outputs after a unit innovation, shaped (steps, outputs, outputs)."""
        model = self.model
        later = observability(model.C, model.A, steps)[: steps - 1] @ model.K
        return np.concatenate([np.eye(len(model.C))[None], later])

    def to_errors(self, horizon: int) -> Array:
        """The map from the next innovations to the errors of a prediction from a known state."""
        response, steps = self.noise_response(horizon + 1), np.arange(horizon)
        response[-1] = 0
        blocks = response[np.maximum(steps[:, None] - steps, -1)]
        return blocks.swapaxes(1, 2).reshape(horizon * len(self.noise_root), -1)

    def mean_response(self, steps: int) -> Array:
        """The standardised step response, shaped (steps, outputs, inputs). It may overflow."""
        with np.errstate(over="ignore", invalid="ignore"):
            signals = step_test(self.model, steps, 0 * self.model.B.T)[1]
        return np.clip(np.nan_to_num(signals[:, self.n_inputs :]), -1e100, 1e100)

    @cached_property
    def dead_time(self) -> int:
        """The most samples for which an input that matters to an output does not yet move it."""
        slopes = np.abs(np.diff(self.mean_response(RESPONSE_STEPS), axis=0, prepend=0))
        growth = np.abs(np.linalg.eigvals(self.model.A)).max(initial=1.0)
        slopes /= (growth ** np.arange(RESPONSE_STEPS, dtype=float)).clip(max=1e100)[:, None, None]
        reach, steepest = slopes.sum(axis=0), slopes.max(axis=0)
        matters = (reach > 0.2 * reach.max(axis=1, keepdims=True)) & (reach > 0.02)
        onsets = np.argmax(slopes >= 0.15 * steepest, axis=0)
        return max(int(onsets.max(initial=0, where=matters)) - 1, 0)

    def step_response(self, steps: int) -> tuple[Array, Array]:
        """The outputs after a unit step of each input at time 0, and their standard deviations.

        Both are in the user's units, and shaped (steps, outputs, inputs).
        """
        model, unit = self.model, self.output_unit[:, None] / self.unit[: self.n_inputs]
        signals = step_test(model, steps, 0 * model.B.T)[1]
        errors, spread = errors_along(self.doubt, signals), np.zeros(signals[:, -len(unit) :].shape)
        for output, response in enumerate(self.noise_response(steps).transpose(2, 0, 1)):
            # Outputs that share no noise are not reached by one another's errors.
            for reached in np.flatnonzero(response.any(axis=0)):
                passed = scipy.linalg.toeplitz(response[:, reached], np.zeros(steps))
                spread[:, reached] += np.sum((passed @ errors[:, :, output]) ** 2, axis=0)
        return signals[:, -len(unit) :] * unit, np.sqrt(spread) * unit


def stabilising_gain(model: Innovations) -> Array:
    """The L of least effort with which u = −Lx holds the unstable modes; zero if there are none."""
    return mirroring_gain(model.A, model.B, _UNSTABLE)


def step_test(model: Innovations, steps: int, feedback: Array) -> tuple[Array, Array]:
    """x and (u, y) under u = v − feedback·x, after a unit step of each v at time 0.

    Both are shaped (steps, ., inputs).
    """
    pulses = observability(model.B.T, (model.A - model.B @ feedback).T, steps).swapaxes(1, 2)
    states = np.cumsum(pulses, axis=0) - pulses
    u = np.eye(len(feedback)) - feedback @ states
    return states, np.concatenate([u, model.C @ states + model.D @ u], axis=1)


def errors_along(doubt: Array, signals: Array) -> Array:
    """ε in each direction of the doubt, along runs of (u, y) that start from a steady state.

    Args:
        signals: Deviations from that state, shaped (steps, inputs + outputs, runs).

    Returns:
        Shaped (directions, steps, outputs, runs).
    """
    steps, slopes = len(signals), doubt[:, : len(signals)]
    if slopes.shape[1] <= 12:
        errors = np.zeros((len(doubt), steps, doubt.shape[2], signals.shape[2]))
        for lag in range(slopes.shape[1]):
            errors[:, lag:] += slopes[:, lag, None] @ signals[: steps - lag]
        return errors
    size = scipy.fft.next_fast_len(steps + slopes.shape[1], real=True)
    spectrum = scipy.fft.rfft(slopes, size, axis=1) @ scipy.fft.rfft(signals, size, axis=0)
    return scipy.fft.irfft(spectrum, size, axis=1)[:, :steps]
