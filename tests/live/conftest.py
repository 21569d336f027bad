import pytest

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
