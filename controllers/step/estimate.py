"""Estimate: a Kalman filter for the plant's state and its unmeasured loads."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.extended import ExtendedEstimator
from ddmpc.controllers.estimator.matrices import BLIND, Estimator
from ddmpc.controllers.step.primitives import MOST, Precise, precise, solve_positive
from ddmpc.controllers.step.sensors import CONFIRMATIONS, FAR, Sensor, screen

GATE = 8.0  # standard deviations of the innovation; real noise has heavy tails
# The drift is a running mean of the innovations, in its own standard deviations. The filter wakes
# when that passes 3, which chance does once in 400 samples, and is fully alert at 4.4. A memory of
# 22 samples is longer than the swings of a loop whose model is wrong, so those cannot keep it up.
MEMORY, WAKING, AWAKE = 0.955, 9.0, 19.0
# Of how far an input is beyond its log. A larger share lets a wrong dead time shake the filter.
UNSEEN_CURVE = 0.05
FRESH, LARGEST_DRIFT = sqrt(1 - MEMORY**2), sqrt(AWAKE)


class Estimate(NamedTuple):
    """What is known of the plant after a sample.

    Attributes:
        mean: z, as `Estimator` lays it out. Its last entries are the inputs that act now.
        covariance: P, that of the error in the model's state x and the loads d.
        samples: Measurements taken in since the start; with none, the first two are void.
        sensors: One for each output.
        drift: For each output, the running mean of its innovations, in its standard deviations.
        lowest, highest: The range that each input has covered, from its mean in the log.
    """

    mean: Array
    covariance: Precise
    samples: int
    sensors: list[Sensor]
    drift: list[float]
    lowest: list[float]
    highest: list[float]


class Innovation(NamedTuple):
    """What one measurement told the estimator.

    Attributes:
        error: The readings less their predictions; zero where one was set aside or jumped.
        std: The standard deviation that was expected of each.
        correction: The change that they made to (x, d).
        incomplete: Whether any reading was set aside.
    """

    error: Array
    std: Array
    correction: Array
    incomplete: bool


def estimate(
    estimator: Estimator, last: Estimate, y: Array, u: Array, guessed: bool
) -> tuple[Estimate, Innovation]:
    """Take in the measurement y.

    Predict z and y, and the joint covariance J = F P Fᵀ + W of the next (x, d, y). Screen each
    reading against its prediction. Then condition on those that are believed:

        (x, d) += J_xy J_yy⁻¹ (y − ŷ),    P = J_xx − J_xy J_yy⁻¹ J_yx.

    While an output's innovations drift to one side, W grows by the noise of the loads that could
    explain that. So the filter is smooth in calm, and quick after a load has come. W also grows,
    once, when an input goes further than it has been, since a wrong gain then acts as a new load.

    Args:
        u, guessed: As in `at_rest`, in case the filter must start afresh from y.
    """
    size, n = estimator.size, len(last.covariance)
    if isinstance(estimator, ExtendedEstimator):
        predict, system = estimator.linearised(last.mean)
    else:
        predict, system = estimator.predict, precise(estimator.system)
    predicted = predict.dot(last.mean)
    joint = system.dot(last.covariance).dot(system.T) + precise(estimator.calm_noise)
    error = y - (predicted[size:] if last.samples else estimator.output_mean)
    std = np.sqrt(np.abs(joint.diagonal()[n:]))

    errors, stds, gates, scales = error.tolist(), std.tolist(), estimator.gates, estimator.scales
    sensors = [
        screen(sensor, reading, miss, GATE * expected + gate, scale)
        for sensor, reading, miss, expected, gate, scale in zip(
            last.sensors, y.tolist(), errors, stds, gates[: len(y)], scales[: len(y)], strict=True
        )
    ]
    drift = [
        mean if sensor.missed or sensor.jumped else drifted(mean, sharpness * miss / expected)
        for mean, sensor, miss, expected, sharpness in zip(
            last.drift, sensors, errors, stds, estimator.sharpness, strict=True
        )
    ]
    alertness = [max((mean * mean - WAKING) / (AWAKE - WAKING), 0.0) for mean in drift]

    lowest, highest, acting = last.lowest, last.highest, last.mean[size - len(u) :].tolist()
    if any(now < low or now > high for low, now, high in zip(lowest, acting, highest, strict=True)):
        before = gain_doubt(estimator, lowest) + gain_doubt(estimator, highest)
        lowest = [min(low, now) for low, now in zip(lowest, acting, strict=True)]
        highest = [max(high, now) for high, now in zip(highest, acting, strict=True)]
        added = gain_doubt(estimator, lowest) + gain_doubt(estimator, highest) - before
        joint = joint + added.dot(precise(estimator.gain_noise)).reshape(joint.shape)

    mean, incomplete = predicted[:size], False
    if not last.samples or any(sensor.missed > 0 or sensor.jumped for sensor in sensors):
        missing = np.array([sensor.missed > 0 for sensor in sensors])
        jumped = np.array([sensor.jumped for sensor in sensors])
        incomplete = bool(missing.any())
        diverged = (missing & (std > FAR * estimator.output_scale)).any()  # unstable, long unseen
        outvoted = jumped.any() and last.samples <= CONFIRMATIONS  # the first reading was wrong
        if not last.samples or diverged or outvoted:
            z, covariance = at_rest(
                estimator, u, np.where(missing, estimator.output_mean, y), guessed
            )
            first = Estimate(
                z,
                covariance,
                int(not missing.all()),
                sensors,
                np.zeros(len(y)).tolist(),
                lowest,
                highest,
            )
            return first, Innovation(np.zeros(len(y)), std, np.zeros(n), incomplete)
        mean = mean + estimator.jump.dot(np.where(jumped, error, 0.0))
        error = np.where(missing | jumped, 0.0, error)
        alertness = np.maximum(np.array(alertness), BLIND * missing).tolist()
    if any(alertness):
        joint = joint + np.array(alertness).dot(precise(estimator.load_noise)).reshape(joint.shape)
    if incomplete:  # a reading that is independent of all else corrects nothing
        unseen = np.concatenate((np.zeros(n), np.array([sensor.missed for sensor in sensors]))) > 0
        joint = np.where(unseen[:, None] | unseen, np.eye(len(joint)), joint)

    gain = solve_positive(joint[n:, n:], joint[n:, :n])
    innovation = Innovation(error, std, error.dot(gain), incomplete)
    z = mean + estimator.spread.dot(innovation.correction)
    covariance = joint[:n, :n] - joint[:n, n:].dot(gain)
    return Estimate(
        z, covariance, min(last.samples + 1, MOST), sensors, drift, lowest, highest
    ), innovation


def gain_doubt(estimator: Estimator, inputs: list[float]) -> Array:
    """The variance of the load that a wrong gain makes at each input, that far from its mean.

    Within the log the fit's doubt counts. Beyond it the plant may curve.
    """
    u = np.array(inputs)
    beyond = u - np.minimum(np.maximum(u, estimator.logged[0]), estimator.logged[1])
    return (estimator.gain_std * (u - estimator.input_mean)) ** 2 + (UNSEEN_CURVE * beyond) ** 2


def drifted(drift: float, innovation: float) -> float:
    """The running mean after an innovation of unit variance. It has unit variance too."""
    return max(min(MEMORY * drift + FRESH * innovation, LARGEST_DRIFT), -LARGEST_DRIFT)


def at_rest(estimator: Estimator, u: Array, y: Array, guessed: bool) -> tuple[Array, Array]:
    """z and P for a plant that has stood at the inputs u and the outputs y.

    Args:
        guessed: Whether u is only a guess, and gives way to the input that keeps the plant at y
            unless noise explains the rest. If not, it is the start of a history, along which the
            filter has time to find a plant that was in motion.
    """
    one = np.ones(1)
    drift = estimator.rest_drift.dot(np.concatenate((one, u, y)))  # along the horizon
    wander = np.sqrt((drift.reshape(-1, len(y)) ** 2).sum(axis=0) * len(y) / len(drift))
    corrected = u - estimator.to_rest.dot(drift) if (wander > estimator.rest_noise).any() else u
    if isinstance(estimator, ExtendedEstimator):
        z = estimator.steady(estimator.at_rest @ np.r_[1, corrected, y], u, y, guessed)
    else:
        z = estimator.at_rest.dot(np.concatenate((one, corrected if guessed else u, y)))
    if guessed and (np.abs(estimator.unusual.dot(z)) <= 1).all():
        return z, precise(estimator.first_covariance)
    return z, precise(estimator.broad_covariance)


def unstarted(estimator: Estimator, u: Array) -> Estimate:
    """The estimate before any measurement, with a guess u at all inputs."""
    z = np.concatenate((np.ones(1), np.zeros(estimator.size - len(u) - 1), u))
    sensors = [Sensor() for _ in estimator.sharpness]
    drift, usual = [0.0 for _ in sensors], estimator.input_mean.tolist()
    return Estimate(z, precise(estimator.first_covariance), 0, sensors, drift, usual, usual)


def with_inputs(last: Estimate, u: Array) -> Estimate:
    """The estimate, told of all inputs that act now."""
    z, covariance, samples, sensors, drift, lowest, highest = last
    return Estimate(
        np.concatenate((z[: -len(u)], u)), covariance, samples, sensors, drift, lowest, highest
    )
