import os
from pathlib import Path

import numpy as np
import pytest
from gymnasium.utils import seeding

from ddmpc.linalg import single_thread

os.environ["MPLBACKEND"] = "Agg"

SEED_SHIFT = int(os.environ.get("DDMPC_SEED_SHIFT") or 0)
LOGS = Path(os.environ.get("DDMPC_LOGS", Path(__file__).resolve().parents[2] / "shared" / "data"))
NO_LOGS = "the measured logs are absent; point DDMPC_LOGS at their folder"

_default_rng, _np_random = np.random.default_rng, seeding.np_random


def _shifted(seed):
    """Seeds move far, or a test over range(n) would see nearly the same draws again."""
    if isinstance(seed, int | np.integer) and seed >= 0:
        return int(seed) + SEED_SHIFT * 2**32
    return [*map(_shifted, seed)] if isinstance(seed, list | tuple) else seed


def _shifted_np_random(seed=None):
    generator, own = _np_random(seed)
    return generator if seed is None else _default_rng(_shifted(seed)), own


def _shift_seeds(on):
    """Every draw in this process comes from one of these two functions."""
    if SEED_SHIFT:
        np.random.default_rng = (
            (lambda seed=None: _default_rng(_shifted(seed))) if on else _default_rng
        )
        seeding.np_random = _shifted_np_random if on else _np_random


_shift_seeds(True)  # from the start, for what test modules draw when they are imported


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    _shift_seeds(not item.get_closest_marker("fixed_seeds"))


def pytest_terminal_summary(terminalreporter):
    if SEED_SHIFT:
        terminalreporter.line(f"Seeds were shifted: DDMPC_SEED_SHIFT={SEED_SHIFT}")
    skipped = [r for r in terminalreporter.stats.get("skipped", ()) if NO_LOGS in str(r.longrepr)]
    if skipped:
        terminalreporter.section(f"{len(skipped)} tests on measured logs were NOT run", yellow=True)
        terminalreporter.line(
            f"There is no folder {LOGS}. The logs belong to others, so they are not in the "
            'repository. "Measured logs" in CONTRIBUTING.md says where to get each. Put them in '
            "one folder, and set DDMPC_LOGS to it."
        )


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with single_thread():
        yield


@pytest.fixture(scope="session")
def measured_logs():
    """The folder of measured logs, which belong to others and are not in the repository."""
    if not LOGS.is_dir():
        pytest.skip(NO_LOGS)
    return LOGS


@pytest.fixture
def converged(monkeypatch):
    """Have the fast solver iterate to convergence, for comparisons of single plans."""
    monkeypatch.setattr("ddmpc.controllers.step.sqp.TOLERANCE", 1e-7)
