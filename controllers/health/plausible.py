"""What the fit's own doubt says of a design: other plants that the log allows, and error bars."""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft
from scipy.special import ndtri

from ddmpc.arguments import Array
from ddmpc.controllers.linear_loop import UNSTABLE, LinearLoop
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.identification.plant import OVERCONFIDENCE, Plant

DRAWS = 5
_BAND = float(ndtri(0.975) * np.sqrt(OVERCONFIDENCE))
_RISING = 1.5  # over the second half of a step response; an integrator's doubles


class Gains(NamedTuple):
    """The lasting effect of each input on each output, shaped (outputs, inputs).

    Attributes:
        value: In the user's units. Where the output `rises`, it is the slope per sample.
        band: The half-width of its 95% interval.
        rises: Whether the response is still rising steadily, as an integrator's does.
    """

    value: Array
    band: Array
    rises: np.ndarray

    @property
    def unknown(self) -> np.ndarray:
        """Whether the interval spans zero."""
        return self.band > np.abs(self.value)


def step_response(dynamics: Dynamics, steps: int) -> tuple[Array, Array]:
    """The fit's response to a unit step of each input, and the half-width of its 95% band."""
    assert dynamics.fit is not None
    response, std = dynamics.fit.plant.step_response(steps)
    return response, _BAND * std


def gains(response: Array, band: Array) -> Gains:
    """From a step response that has had time to settle, and its band.

    Where an integrator ends depends on the last digit of its pole, so its slope is taken early.
    """
    early, size = len(response) // 4, np.abs(response)
    rises = (size[-1] > _RISING * size[len(size) // 2]) & (band < size)[early]
    start = early // 2
    slope, unsure = (
        (response[early] - response[start]) / (early - start),
        band[early] / (early - start),
    )
    return Gains(np.where(rises, slope, response[-1]), np.where(rises, unsure, band[-1]), rises)


def plausible_loops(loop: LinearLoop, plant: Plant) -> tuple[list[bool], Array]:
    """The loop on draws from the fit's doubt, given a stable `loop` on its mean.

    A draw adds ε = Δ·v to the innovations, with v the inputs of `Plant.step_test`. With T the
    loop's map from ε to v, it is stable if det(I − ΔT) does not circle the origin (Nyquist).

    Returns:
        Whether each is stable, and each output's response to a step of its own reference, shaped
        (draws, time, outputs).
    """
    unit, p = plant.output_unit, len(plant.output_unit)
    pulses = np.hstack([loop.from_innovations(plant), loop.from_reference])
    states, v = loop.impulse_response(pulses).swapaxes(0, 1), loop.test_inputs(plant, pulses)
    y = np.concatenate([[np.diag(unit) @ np.eye(p, 2 * p)], loop.outputs @ states])
    # A loop pairs u_k with y_k+1, so each lag of the inputs comes a sample sooner.
    doubt = np.diff(plant.step_test.errors[:, 1:], axis=1, prepend=0)

    size, fading = 2 * len(states), UNSTABLE ** -np.arange(len(v), dtype=float)[:, None, None]
    v_spectrum, y_spectrum = (rfft(signal * fading, size, 0) for signal in (v, y))
    stable, responses = [], []
    for theta in np.random.default_rng(0).standard_normal((DRAWS, len(doubt), 1, p, 1)):
        change = rfft(np.sum(theta * doubt, axis=0) * fading[: doubt.shape[1]], size, 0)
        around, from_reference = np.split(change @ v_spectrum, 2, axis=2)
        phase = np.unwrap(np.angle(np.linalg.slogdet(np.eye(p) - around)[0]))
        stable.append(bool(abs(phase[-1] - phase[0]) < np.pi / 2))
        errors = np.linalg.solve(np.eye(p) - around, from_reference)
        whole = y_spectrum[..., p:] + y_spectrum[..., :p] @ errors
        own = irfft(whole.diagonal(axis1=1, axis2=2), size, 0)[1 : len(v)]
        responses.append(np.cumsum(own / fading[1:, 0], axis=0))
    return stable, np.array(responses)


def relative_error(dynamics: Dynamics) -> Array:
    """For each output, the held-out error at the horizon's end, over that of "it stays put"."""
    assert dynamics.fit is not None and dynamics.data is not None
    data, steps, fit = dynamics.data, dynamics.horizon, dynamics.fit
    covariance = fit.in_units(fit.errors(steps).covariance)
    if dynamics.curved and dynamics.model:
        covariance = dynamics.model.error_model.fixed + dynamics.model.error_model.sensor
    changes = np.vstack([data.y[span][steps:] - data.y[span][:-steps] for span in data.spans])
    if not len(changes):
        return np.full(data.n_outputs, np.nan)
    moved = np.sqrt(np.mean(changes**2, axis=0))
    return np.sqrt(np.diag(covariance)[-data.n_outputs :]) / np.where(moved > 0, moved, np.nan)
