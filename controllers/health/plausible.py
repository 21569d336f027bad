"""What the fit's own doubt says of a design: other plants that the log allows, and error bars."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from ddmpc.arguments import Array
from ddmpc.controllers.model.doubt import error_terms
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.identification.state_space import StateSpace

DRAWS = 5
_BAND = float(ndtri(0.975))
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


def plausible_plants(dynamics: Dynamics, count: int = DRAWS) -> list[StateSpace]:
    """Draws from the fit's doubt, each pairing u_k with y_k+1. `dynamics` must be filtered.

    Each is the mean model with an error added to its innovations, and the lags of the inputs that
    this error depends on as further states.
    """
    assert dynamics.fit is not None and dynamics.state_space is not None
    plant, model, size = dynamics.fit.plant, dynamics.state_space, dynamics.n_state
    slopes, features = error_terms(dynamics, 1.0)
    (n, m), p, lags = model.B.shape, len(model.C), size - 1 - len(model.A)
    output = np.insert(model.system[n:], [1] * lags, 0, axis=1)
    mean = np.vstack([dynamics.transition[1:, : size + m], output])
    shocks = np.vstack([np.zeros((lags, p)), plant.model.K, np.diag(plant.output_unit)])
    blank = replace(
        model,
        A=np.eye(size - 1),
        noise=block_diag(np.zeros((lags, lags)), model.noise),
        state_covariance=block_diag(np.eye(lags), model.state_covariance),
    )
    draws = np.random.default_rng(0).standard_normal((count, *slopes.shape[:2], 1))
    return [blank.with_system(mean + shocks @ np.sum(x * slopes, axis=0) @ features) for x in draws]


def relative_error(dynamics: Dynamics) -> Array:
    """For each output, the held-out error at the horizon's end, over that of "it stays put"."""
    assert dynamics.fit is not None and dynamics.data is not None
    data, steps, plant = dynamics.data, dynamics.horizon, dynamics.fit.plant
    variances = np.diag(dynamics.fit.errors(steps).covariance)[-data.n_outputs :]
    changes = np.vstack([data.y[span][steps:] - data.y[span][:-steps] for span in data.spans])
    if not len(changes):
        return np.full(data.n_outputs, np.nan)
    moved = np.sqrt(np.mean(changes**2, axis=0))
    return np.sqrt(variances) * plant.output_unit / np.where(moved > 0, moved, np.nan)
