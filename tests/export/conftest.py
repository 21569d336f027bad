import os
import subprocess

import pytest

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.export import build, daqp_source
from ddmpc.envs import TASKS
from ddmpc.errors import MissingExtraError


def _require(get):
    """CI must run these tests. Anywhere else, the lack of a compiler or a network skips them."""
    try:
        return get()
    except MissingExtraError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def daqp_files():
    return _require(daqp_source.files)


@pytest.fixture(scope="session")
def compiler(request):
    command = _require(build.compiler)
    request.getfixturevalue("daqp_files")
    return command


@pytest.fixture(scope="session")
def sanitisers(compiler, tmp_path_factory):
    """The compiler's flags for them, or none if it has none."""
    flags = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    command, folder = [*compiler, *flags, "-xc", "-"], tmp_path_factory.mktemp("probe")
    probe = subprocess.run(command, cwd=folder, input=b"int main(void) {}", capture_output=True)
    assert not (probe.returncode and os.environ.get("CI")), probe.stderr
    return [] if probe.returncode else flags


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
