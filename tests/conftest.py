import os
from pathlib import Path

import pytest

from ddmpc.linalg import single_thread

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with single_thread():
        yield


@pytest.fixture(scope="session")
def measured_logs():
    """The folder of measured logs, which belong to others and are not in the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DDMPC_LOGS", default))
    if not folder.is_dir():
        pytest.skip("the measured logs are absent; point DDMPC_LOGS at their folder")
    return folder
