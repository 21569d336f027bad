import pytest

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.export import daqp_source
from ddmpc.envs import TASKS
from tests.compiling import c_compiler, required, sanitisers  # noqa: F401


@pytest.fixture(scope="session")
def daqp_files():
    return required(daqp_source.files)


@pytest.fixture(scope="session")
def compiler(request):
    command = request.getfixturevalue("c_compiler")
    request.getfixturevalue("daqp_files")
    return command


@pytest.fixture
def quick_build(compiler, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O1")


@pytest.fixture(scope="session")
def tank():
    return TASKS["FourTank-v0"]


@pytest.fixture(scope="session")
def make(tank):
    """A four-tank controller; keywords override its settings."""
    fitted = ddmpc.MinMSEPredictor(tank.collect(0), 8, 8)

    def build(predictor=fitted, **options):
        settings = {"Q": 3, "R": 1e-4, "u_bounds": (-2, 2), "y_bounds": (None, 0.3)}
        return StochasticMPC(predictor, **settings | options)

    return build
