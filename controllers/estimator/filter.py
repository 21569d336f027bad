"""The estimator's step: predict, screen the readings, correct."""

from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dgesv

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import BLIND, Estimator
from ddmpc.controllers.estimator.outliers import CONFIRMATIONS, FAR, GATE, Channel, screen

# The drift is a running mean of the innovations, in its own standard deviations. The filter wakes
# when that passes 3, which chance does once in 400 samples, and is fully alert at 4.4. A memory of
# 22 samples is longer than the swings of a loop whose model is wrong, so those cannot keep it up.
MEMORY, WAKING, AWAKE = 0.955, 9.0, 19.0
FRESH, LARGEST_DRIFT = sqrt(1 - MEMORY**2), sqrt(AWAKE)


class Estimate(NamedTuple):
    """What is known of the plant after a sample.

    Attributes:
        mean: z, as `Estimator` lays it out. Its last entries are the inputs that act now.
        covariance: That of the error in the model's state and the loads.
        samples: Measurements taken in since the start; with none, the first two are void.
        channels: The memory of each output's sensor.
        drift: For each output, the running mean of its innovations.
    """

    mean: Array
    covariance: Array
    samples: int
    channels: list[Channel]
    drift: list[float]


class Innovation(NamedTuple):
    """What one measurement told the estimator.

    Attributes:
        error: The readings less their predictions; zero where one was set aside.
        variance: What the estimator expected of its square.
        correction: The change that it made to the model's state and the loads.
        set_aside: The outputs whose reading was missing or an outlier.
    """

    error: Array
    variance: list[float]
    correction: Array
    set_aside: list[int]


def unstarted(estimator: Estimator, u: Array) -> Estimate:
    """The estimate before any measurement, with a guess at the inputs."""
    mean, p = np.zeros(estimator.size), len(estimator.variance)
    mean[-len(u) :] = u
    return Estimate(mean, estimator.first_covariance, 0, [Channel()] * p, [0.0] * p)


def observe(
    estimator: Estimator, last: Estimate, y: Array, logged: Array | None = None
) -> tuple[Estimate, Innovation]:
    """Take in the measurement `y`.

    Args:
        logged: The inputs in the same row, if `y` comes from a history.
    """
    size, n = estimator.size, len(last.covariance)
    predict, system = estimator.linearised(last.mean)
    predicted = predict.dot(last.mean)
    joint = system.dot(last.covariance).dot(system.T) + estimator.calm_noise
    expected = predicted[size:] if last.samples else estimator.output_mean
    error, variances = y - expected, joint.diagonal()[n:].tolist()

    channels, drift, alertness, set_aside, jumped, lost = [], [], [], [], [], False
    each = zip(y.tolist(), error.tolist(), variances, last.channels, last.drift, strict=True)
    for i, (reading, surprise, variance, before, mean) in enumerate(each):
        std, scale = sqrt(abs(variance)), estimator.scales[i]
        gate = GATE * std + estimator.gates[i]
        channel, jump = screen(before, reading, surprise, gate, scale)
        if channel.missed:
            set_aside.append(i)
            lost |= std > FAR * estimator.output_scale[i]  # an unstable plant, long unseen
        elif jump:
            jumped.append(i)
        else:
            mean = MEMORY * mean + FRESH * estimator.sharpness[i] * surprise / std
        alert = BLIND if channel.missed else 0.0
        if mean * mean > WAKING:
            mean = max(min(mean, LARGEST_DRIFT), -LARGEST_DRIFT)
            alert = max(alert, (mean * mean - WAKING) / (AWAKE - WAKING))
        channels.append(channel)
        drift.append(mean)
        alertness.append(alert)

    if set_aside:
        error[set_aside] = 0
    if not last.samples or lost or (jumped and last.samples <= CONFIRMATIONS):
        # Nothing is known of the past, or the first reading has been outvoted.
        start = np.where([c.missed > 0 for c in channels], estimator.output_mean, y)
        inputs = last.mean[-estimator.n_inputs :]
        estimate = at_rest(estimator, inputs if logged is None else logged, start, logged is None)
        estimate = estimate._replace(samples=int(len(set_aside) < len(y)), channels=channels)
        return estimate, Innovation(0 * error, variances, np.zeros(n), set_aside)

    mean = predicted[:size]
    if jumped:
        mean += estimator.jump[:, jumped] @ error[jumped]
        error[jumped] = 0
    if any(alertness):
        joint += np.dot(alertness, estimator.load_noise).reshape(joint.shape)
    if set_aside:  # a reading that is independent of all else corrects nothing
        unseen = np.add(set_aside, n)
        joint[unseen], joint[:, unseen] = 0, 0
        joint[unseen, unseen] = 1
    gain = dgesv(joint[n:, n:], joint[n:, :n])[2]
    correction = error.dot(gain)
    mean += estimator.spread.dot(correction)
    covariance = dgemm(-1.0, joint[:n, n:], gain, 1.0, joint[:n, :n]).T  # symmetric; in row order
    estimate = Estimate(mean, covariance, last.samples + 1, channels, drift)
    return estimate, Innovation(error, variances, correction, set_aside)


def at_rest(estimator: Estimator, u: Array, y: Array, guessed: bool) -> Estimate:
    """The estimate for a plant that stands at `y`.

    Args:
        guessed: Whether `u` is only a guess, and gives way to the input that keeps the plant there
            unless noise explains the rest. If not, it is the start of a history, along which the
            filter has time to find a plant that was in motion.
    """
    mean = estimator.resting(u, y, guessed)
    trusted = guessed and np.abs(estimator.unusual @ mean).max(initial=0) <= 1
    covariance = estimator.first_covariance if trusted else estimator.broad_covariance
    return unstarted(estimator, u)._replace(mean=mean, covariance=covariance)


def with_inputs(estimate: Estimate, where: NDArray[np.intp], values: Array) -> Estimate:
    """The estimate, told of these inputs that act now."""
    mean = estimate.mean.copy()
    mean[where] = values
    return estimate._replace(mean=mean)


def replayed(estimator: Estimator, estimate: Estimate, u: Array, y: Array) -> Estimate:
    """The estimate after the rows of a history."""
    for inputs, outputs in zip(u, y, strict=True):
        estimate = observe(estimator, estimate, outputs, inputs)[0]
        estimate.mean[-len(inputs) :] = inputs
    return estimate
