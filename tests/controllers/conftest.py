import pytest

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS


@pytest.fixture(scope="session")
def tank():
    return TASKS["FourTank-v0"]


@pytest.fixture(scope="session")
def tank_predictor(tank):
    return ddmpc.MinMSEPredictor(tank.collect(0), tank.past, tank.horizon)


@pytest.fixture
def make(tank_predictor):
    """A four-tank controller; keywords override the task's."""

    def build(predictor=tank_predictor, **options):
        task = {"Q": 3, "R": 1e-4, "u_bounds": (-2, 2), "y_bounds": (None, 0.7)}
        return StochasticMPC(predictor, **task | options)

    return build
