import pytest

from tests.live.loop import Loop
from tests.live.plc import Network, Plc
from tests.live.rig import Rig


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    yield rig
    rig.stop()


@pytest.fixture(scope="session")
def shared_rig(tmp_path_factory):
    """For tests that leave the server running."""
    rig = Rig(tmp_path_factory.mktemp("rig"))
    yield rig
    rig.stop()


@pytest.fixture(scope="session")
def running_plc():
    plc = Plc()
    yield plc
    plc.stop()


@pytest.fixture
def plc(running_plc):
    running_plc.clear()
    return running_plc


@pytest.fixture
def network(plc):
    network = Network(plc.port)
    yield network
    network.stop()


@pytest.fixture
def loop(plc, tmp_path, monkeypatch):
    return Loop(plc, tmp_path, monkeypatch)
