import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from ddmpc import MinMSEPredictor, Trajectory, validate
from ddmpc.predictors import NoiseModel
from tests.support import stable_plant, white_log


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    return white_log(stable_plant(rng, 3, 2, 2), 560, 0.2, rng)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("MinMSE", {}),
        ("MinMSE", {"noise_std": 0.2}),
        ("MinMSE", {"noise": NoiseModel(std=0.2)}),
        ("SMM", {}),
    ],
)
def test_agrees_with_predicting_window_by_window(kind, options, log):
    predictor = getattr(ddmpc, f"{kind}Predictor")(log[:400], 4, 5, **options)
    parts = [log[400:470], log[480:]]
    predicted, measured, inside, widths = [], [], [], []
    for part in parts:
        for k in range(4, len(part) - 4):
            prediction = predictor.predict(part.u[k - 4 : k], part.y[k - 4 : k], part.u[k : k + 5])
            region = prediction.region(0.7, measured=True)
            predicted.append(prediction.y)
            measured.append(part.y[k : k + 5])
            inside.append(region.contains(measured[-1]))
            widths.append(region.bounds()[1] - region.center)
    error = np.linalg.norm(np.subtract(predicted, measured), axis=0)
    size = np.linalg.norm(measured - np.mean(measured, axis=0), axis=0)

    result = validate(predictor, parts, 0.7)
    assert result.windows == len(inside)
    assert 0 < result.coverage == np.mean(inside) < 1
    np.testing.assert_allclose(result.fit, 100 * (1 - error / size))
    np.testing.assert_allclose(result.rmse, error / np.sqrt(len(inside)))
    np.testing.assert_allclose(result.half_width, np.mean(widths, axis=0))


def test_a_long_log_reaches_the_fit_that_its_noise_allows():
    rng = np.random.default_rng(1)
    data = white_log(stable_plant(rng, radius=0.5), 16_000, 0.1, rng)
    result = validate(MinMSEPredictor(data[:6000], 8, 5), data[6000:])
    assert result.windows == 10_000 - 12
    assert result.fit[-1, 0] == pytest.approx(90, abs=0.5)
    assert result.coverage == pytest.approx(0.95, abs=0.02)


def test_units_change_nothing_but_the_units(log):
    scale = np.array([1e-6, 1e4])
    other = Trajectory(log.u * [1e3, -1e-3] + 7, log.y * scale + [1e-2, -1e9])
    a, b = (validate(MinMSEPredictor(data[:400], 4, 5), data[400:]) for data in (log, other))
    assert a.coverage == b.coverage
    np.testing.assert_allclose(b.fit, a.fit, rtol=1e-6)
    np.testing.assert_allclose(b.half_width, a.half_width * scale, rtol=1e-6)


def test_noise_free_data_fit_perfectly_and_a_constant_output_has_no_fit():
    rng = np.random.default_rng(2)
    data = white_log(stable_plant(rng), 400, 0, rng)
    data = Trajectory(data.u, np.column_stack([data.y, np.full(400, 0.1)]))
    result = validate(MinMSEPredictor(data[:300], 4, 5), data[300:])
    np.testing.assert_allclose(result.fit, [[100, np.nan]] * 5)
    assert result.coverage == 1


def test_bad_arguments_are_named(log):
    predictor = MinMSEPredictor(log[:400], 4, 5)
    with pytest.raises(ddmpc.DataError, match=r"9 samples in a row.*has 8"):
        validate(predictor, log[-8:])
    with pytest.raises(ddmpc.DataError, match="2 output"):
        validate(predictor, Trajectory(log.u, log.y[:, 0]))
    with pytest.raises(ddmpc.DataError, match="order"):
        validate(predictor, Trajectory(log.u, log.y, output_names=["y1", "y0"]))
    with pytest.raises(ddmpc.SettingError, match="between 0 and 1"):
        validate(predictor, log, 95)
    with pytest.raises(TypeError, match="predictor and then data"):
        validate(log, predictor)


def test_prints_pickles_and_plots_names_as_they_are(log):
    names = ["_level [m]", r"cost $\oops$"]
    data = Trajectory(log.u, log.y, output_names=names)
    result = pickle.loads(pickle.dumps(validate(MinMSEPredictor(data[:400], 4, 5), data[400:])))
    assert f"{result.fit[-1, 1]:.1f}%" in repr(result).splitlines()[-1]
    figure = result.plot()
    figure.canvas.draw()
    assert [ax.get_ylabel() for ax in figure.axes[:2]] == names
    assert [text.get_text() for text in figure.axes[2].get_legend().get_texts()] == names
    plt.close(figure)


@pytest.mark.parametrize("read", [np.arange(3000) % 5 == 0, np.arange(3000) % 400 != 7])
def test_only_readings_are_scored_and_no_gap_gives_away_the_next(read):
    """With a random walk as the load, a line towards the next reading would beat any predictor."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=6000)
    y = lfilter([0, 0.2], [1, -0.8], u) + lfilter([0.05], [1, -0.99], rng.normal(size=len(u)))
    predictor = ddmpc.MinMSEPredictor(ddmpc.Trajectory(u[:3000], y[:3000]), 6, 5)
    whole = ddmpc.validate(predictor, ddmpc.Trajectory(u[3000:], y[3000:]))
    some = ddmpc.validate(predictor, ddmpc.Trajectory(u[3000:], y[3000:], missing=~read))
    # A slow reading that is one step ahead of a window is five ahead of the reading before.
    expected = whole.rmse[4 if read.mean() < 0.5 else 0, 0]
    assert some.rmse[0, 0] == pytest.approx(expected, rel=4 / np.sqrt(2 * 400))
    assert some.stay_put_fit[0, 0] <= whole.stay_put_fit[0, 0] + 1
