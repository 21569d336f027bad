"""A controller with no settings, on the plant that is fitted to each measured log."""

import warnings

import numpy as np
import pytest

import ddmpc
from benchmarks.coverage import COLUMNS
from ddmpc.controllers import StochasticMPC

LOGS = COLUMNS | {"cascaded_tanks.csv": (["uEst"], ["yEst"])}
UNUSABLE = {"CD_player_arm.dat"}  # logged under feedback, with next to no dither


@pytest.mark.campaign
@pytest.mark.parametrize("name", LOGS)
def test_it_reaches_a_reference_below_a_limit_or_says_why_not(name, measured_logs):
    with warnings.catch_warnings(action="ignore"):
        log = ddmpc.read_log(measured_logs / name, *LOGS[name])
        predictor = ddmpc.MinMSEPredictor(log)
        plant, rng = ddmpc.CausalPredictor(log).to_state_space(), np.random.default_rng(0)
        u_mean, y_mean, size = log.u.mean(axis=0), log.y.mean(axis=0), log.y.std(axis=0)
        reach = np.ptp(log.u, axis=0)
        controller = StochasticMPC(
            predictor, u_bounds=(u_mean - reach, u_mean + reach), y_bounds=(None, y_mean + size)
        )
        x, u, outputs = np.zeros(len(plant.A)), 0 * u_mean, []
        for _ in range(400 if name in UNUSABLE else 1500):
            outputs.append(plant.C @ x + plant.D @ u)
            y = y_mean + outputs[-1] + predictor.noise_std * rng.normal(size=len(size))
            u = controller.act(y, y_mean + 0.3 * size) - u_mean
            x = plant.A @ x + plant.B @ u
    if name in UNUSABLE:
        assert any(x.code.startswith("stability") for x in controller.review().findings)
        return
    errors = np.array(outputs) / size - 0.3
    assert np.sqrt(np.mean(errors[-300:] ** 2)) < 0.05 and errors.max() < 0.7
