"""Sensors without noise, and channels in any unit, make every covariance here nearly singular."""

import numpy as np
import pytest

import ddmpc
from ddmpc import Trajectory
from ddmpc.identification.frame import Frame
from ddmpc.identification.record import Record
from ddmpc.uncertainty.radius import SCOPES
from tests.support import binomial_slack, respond, stable_plant

KINDS = [getattr(ddmpc, f"{k}Predictor") for k in ("MinMSE", "Subspace", "SMM", "Causal")]
PAST, HORIZON, FITTED = 6, 8, 300


def pendulum(rng, samples):
    """Upright, so unstable and mildly nonlinear, and logged under feedback with dither."""
    u, y, x = rng.normal(size=(samples, 1)), np.empty((samples, 2)), np.zeros(2)
    for k in range(samples):
        y[k], u[k] = x, u[k] - 20 * x[0] - 5 * x[1]
        x = x + 0.05 * np.array([x[1], 10 * np.sin(x[0]) + u[k, 0]])
    return u, y


def signals(case, samples=360):
    """Inputs, outputs, and the error to expect in the first output, as a share of its size."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(samples, 1))
    y, noise = respond(stable_plant(rng), u), 0.05 * rng.normal(size=u.shape)
    bent = y + 0.01 * y**2
    return {
        "exact": (u, y, 1e-7),
        "duplicated": (u, np.hstack([y, 3 * y + 1]), 1e-7),
        "constant": (u, np.hstack([y, 0 * y + 3.3]), 1e-7),
        "zero": (u, np.hstack([y, 0 * y]), 1e-7),
        "float32": (u, (y + 300).astype(np.float32), 1e-4),
        "beside a noisy one": (u, np.hstack([y, y + noise]), 1e-7),
        "beside a nonlinear one": (u, np.hstack([y, bent]), 1e-7),
        "nonlinear, duplicated": (u, np.hstack([bent, bent]), 0.05),
        "noisy": (u, y + noise, 0.1),
        "noisy, and a constant": (u, np.hstack([y + noise, 0 * y + 3.3]), 0.1),
        "unstable": (*pendulum(rng, samples), 0.01),
    }[case]


MIXED = ["constant", "beside a noisy one", "beside a nonlinear one", "noisy, and a constant"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "case", ["exact", "duplicated", "zero", "float32", "nonlinear, duplicated", "unstable", *MIXED]
)
def test_fits_predicts_and_validates(case, kind):
    u, y, error = signals(case, FITTED + 1000)
    data = Trajectory(u + 300, y)
    predictor = kind(data[:FITTED], PAST, HORIZON)
    result = ddmpc.validate(predictor, data[FITTED:])
    assert result.rmse[:, 0].max() < error * y[:, 0].std()
    assert result.half_width[:, 0].max() < 30 * error * y[:, 0].std()
    independent = 2 * result.windows / HORIZON
    assert result.coverage >= 0.95 - binomial_slack(0.95, independent)


@pytest.mark.parametrize("kind", KINDS)
def test_a_declared_noise_of_zero_holds_for_a_linear_plant_alone(kind):
    u, y, error = signals("constant")
    data = Trajectory(u, y)
    result = ddmpc.validate(kind(data[:FITTED], PAST, HORIZON, noise_std=0), data[FITTED:])
    assert result.rmse[:, 0].max() < error * y[:, 0].std()
    assert result.coverage == 1
    with pytest.raises(ddmpc.DataError, match="less predictable"):
        kind(Trajectory(*signals("nonlinear, duplicated")[:2]), PAST, HORIZON, noise_std=0)


def answers(kind, u, y):
    """The outputs' prediction, bias and standard deviations on a new window, and the radii."""
    predictor = kind(Trajectory(u, y)[:FITTED], PAST, HORIZON)
    past, future = slice(FITTED, FITTED + PAST), slice(FITTED + PAST, FITTED + PAST + HORIZON)
    prediction, errors = predictor.predict(u[past], y[past], u[future]), predictor.model.error_model
    stds = [np.sqrt(np.diag(prediction.covariance + extra)) for extra in (0, errors.sensor)]
    sizes = np.vstack([prediction.bias, np.reshape(stds, (-1, y.shape[1]))])
    return prediction.y, sizes, [errors.radius(0.9, scope) for scope in SCOPES]


@pytest.mark.parametrize("kind", [*KINDS, ddmpc.WassersteinPredictor])
@pytest.mark.parametrize("case", ["noisy", "duplicated", *MIXED])
@pytest.mark.campaign
def test_the_unit_and_the_offset_of_a_channel_change_nothing(case, kind):
    u, y, _ = signals(case)
    predicted, sizes, radii = answers(kind, u, y)
    # Beside an exact output, rounding decides whether the fit keeps a noisy one's faintest states.
    fitted = kind in (ddmpc.MinMSEPredictor, ddmpc.CausalPredictor)
    slack = 2000 if fitted and case.startswith("beside") else 1
    for channel in np.eye(1 + y.shape[1]):
        scale, offset = 1 + 999 * channel, 300 * np.roll(channel, 1)
        moved, resized, again = answers(kind, *np.hsplit(np.hstack([u, y]) * scale + offset, [1]))
        np.testing.assert_allclose((moved - offset[1:]) / scale[1:], predicted, atol=1e-6 * slack)
        np.testing.assert_allclose(resized / scale[1:], sizes, atol=1e-5 * slack)
        np.testing.assert_allclose(again, radii, rtol=1e-3 * np.sqrt(slack))


def test_a_filter_with_stable_poles_can_still_be_unfit_to_run():
    u, y, _ = signals("exact")
    record = Record(Frame(ddmpc.data.SignalMatrix(Trajectory(u, y), PAST, HORIZON)))
    assert record.can_run(0.9 * np.eye(8) + 0.1 * np.eye(8, k=1))
    assert not record.can_run(0.9 * np.eye(8) + 100 * np.eye(8, k=1))
    assert not record.can_run(np.full((2, 2), np.nan))
