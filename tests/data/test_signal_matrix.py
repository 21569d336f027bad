import re

import numpy as np
import pytest

from ddmpc import DataError, MinMSEPredictor, SettingError, Trajectory
from ddmpc.data import SignalMatrix
from tests.support import signal_blocks


def noise_log(samples, seed=0):
    rng = np.random.default_rng(seed)
    return Trajectory(rng.normal(size=(samples, 2)), rng.normal(size=(samples, 3)))


@pytest.mark.parametrize("kind", ["hankel", "page"])
def test_columns_and_factor_match_the_naive_matrix_over_several_experiments(kind):
    parts = [noise_log(samples, samples) for samples in (70, 3, 40_000)]
    naive = np.hstack([np.vstack(signal_blocks(part, 2, 3, kind)) for part in parts[::2]])
    naive = np.vstack([np.ones(naive.shape[1]), naive])
    matrix = SignalMatrix(Trajectory.concatenate(parts), 2, 3, kind)
    np.testing.assert_array_equal(matrix.columns().T, naive)
    np.testing.assert_allclose(matrix.factor @ matrix.factor.T, naive @ naive.T, atol=1e-8)
    assert not np.triu(matrix.factor, 1).any()


@pytest.mark.parametrize("kind", ["hankel", "page"])
def test_folds_hold_out_every_window_once_and_share_no_sample(kind):
    matrix = SignalMatrix(Trajectory.concatenate([noise_log(130), noise_log(90)]), 3, 4, kind)
    seen = []
    for training, held_out in matrix.folds():
        apart = np.abs(matrix.starts[:, None] - held_out.starts).min(axis=1) >= 7
        np.testing.assert_array_equal(training.starts, matrix.starts[apart])
        columns = training.columns()
        np.testing.assert_allclose(
            training.factor @ training.factor.T, columns.T @ columns, atol=1e-9
        )
        seen += list(held_out.starts)
    assert seen == list(matrix.starts)


@pytest.mark.filterwarnings("ignore::ddmpc.DDMPCWarning")
@pytest.mark.parametrize("noise_std", [None, 1.0])
@pytest.mark.parametrize("kind", ["hankel", "page"])
def test_the_number_of_samples_asked_for_is_the_least_that_works(kind, noise_std):
    def fit(samples):
        return MinMSEPredictor(noise_log(samples), 3, 5, matrix=kind, noise_std=noise_std)

    with pytest.raises(DataError, match="Too little data") as error:
        fit(6)
    needed = int(re.search(r"at least (\d+) samples", str(error.value))[1])
    assert np.isfinite(fit(needed).model.error_model.radius(0.95))
    with pytest.raises(DataError, match="Too little data"):
        fit(needed - 1)


@pytest.mark.parametrize(
    ("signal", "reason"),
    [
        (lambda u: np.full(len(u), 3.3), "is constant"),
        (lambda u: np.zeros(len(u)), "is constant"),
        (lambda u: np.sin(0.3 * np.arange(len(u))), "too regularly"),
        (lambda u: 2 * u + 1, "copies another"),
    ],
)
def test_an_unexciting_input_is_named(signal, reason):
    log = noise_log(200)
    u = np.column_stack([log.u[:, 0], signal(log.u[:, 0])])
    with pytest.raises(DataError, match=f"input 1 \\('valve'\\) .*{reason}") as error:
        MinMSEPredictor(Trajectory(u, log.y, input_names=["pump", "valve"]), 3, 5)
    assert "pump" not in str(error.value)


@pytest.mark.parametrize("kind", ["hankel", "page"])
def test_a_missing_reading_takes_out_the_windows_that_hold_it(kind):
    log, gaps = noise_log(60), np.zeros((60, 3), dtype=bool)
    gaps[[20, 21, 43], [0, 2, 1]] = True
    pieces = Trajectory.concatenate([log[:20], log[22:43], log[44:]])
    np.testing.assert_array_equal(
        SignalMatrix(log.without_readings(gaps), 2, 3, kind).columns(),
        SignalMatrix(pieces, 2, 3, kind).columns(),
    )
    gaps[::4] = True
    with pytest.raises(DataError, match=r'give 0.*missing readings.*matrix="posterior"'):
        SignalMatrix(log.without_readings(gaps), 2, 3, kind).require(1)


def test_an_oversized_window_is_refused():
    with pytest.raises(SettingError, match="limit of 4000"):
        MinMSEPredictor(noise_log(100), 10, 1000)
