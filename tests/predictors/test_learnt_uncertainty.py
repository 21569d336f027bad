import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.stats

import ddmpc
from ddmpc import MinMSEPredictor, Trajectory
from ddmpc.data import SignalMatrix
from tests.support import fresh_query, respond, stable_plant, white_log

# The far tail of Student's t looks like spikes. These tests are about the fit that keeps them.
KEEPS_SPIKES = pytest.mark.filterwarnings("ignore:.* has a spike")


def troubled_log(plant, samples, trouble, rng):
    a, b, c, _ = plant
    u = rng.normal(size=(samples, b.shape[1]))
    y = respond(plant, u)
    noise = rng.normal(size=y.shape)
    if trouble == "process":
        entry = (a, np.eye(len(a)), c, np.zeros(c.shape))
        noise = 0.5 * noise + 2 * respond(entry, rng.normal(size=(samples, len(a))))
    elif trouble == "coloured":
        noise = scipy.signal.lfilter([1], [1, -0.9], noise, axis=0)
    elif trouble == "heavy":
        noise = rng.standard_t(3, size=y.shape)
    return Trajectory(u, y + 0.1 * noise)


def held_out(predictor, data, every=1):
    past, length = predictor.past, predictor.past + predictor.horizon
    for start in range(0, len(data) - length + 1, every):
        u, y = data.u[start : start + length], data.y[start : start + length]
        yield predictor.predict(u[:past], y[:past], u[past:]), y[past:]


@pytest.mark.parametrize(
    "trouble", ["white", "process", "coloured", pytest.param("heavy", marks=KEEPS_SPIKES)]
)
@pytest.mark.campaign
def test_covers_whatever_the_noise(trouble):
    rng, hits = np.random.default_rng(0), []
    for trial in range(40):
        channels = 1 + trial % 2
        data = troubled_log(stable_plant(rng, 4, channels, channels), 1300, trouble, rng)
        predictor = MinMSEPredictor(data[:700], 8, 10)
        hits += [
            p.region(0.95, measured=True).contains(y)
            for p, y in held_out(predictor, data[700:], 10)
        ]
    assert 0.92 <= np.mean(hits) <= 0.993  # the fit errs on the wide side


def normalised_errors(predictor, data):
    """Each held-out error in the measured outputs, in standard deviations."""
    model, errors = predictor.model, predictor.model.error_model
    windows = SignalMatrix(data, predictor.past, predictor.horizon).columns()
    queries, measured = np.hsplit(windows, [model.window.query_size])
    variance = np.diag(errors.fixed + errors.sensor) + np.outer(
        np.sum((queries @ errors.norm.T) ** 2, axis=1), np.diag(errors.per_leverage)
    )
    return (measured - queries @ model.center.T) / np.sqrt(variance)


@pytest.mark.campaign
@KEEPS_SPIKES
@pytest.mark.parametrize("scope", ["step", "constraint"])
def test_margins_hold_under_heavy_tails_at_a_high_confidence(scope):
    rng, rates = np.random.default_rng(1), []
    for _ in range(16):
        data = troubled_log(stable_plant(rng), 9000, "heavy", rng)
        predictor = MinMSEPredictor(data[:6000], 4, 3)
        errors = normalised_errors(predictor, data[6000:])
        radius = predictor.model.error_model.radius(0.998, scope)
        rates.append(np.mean((np.abs(errors) if scope == "step" else errors) > radius))
    # A Gaussian radius would miss 0.7% to 1.2%. Both the log and the test add to the error.
    error = np.sqrt(0.002 * (1 / 6000 + 1 / 3000) / len(rates))
    assert np.mean(rates) == pytest.approx(0.002, abs=4 * error)


@pytest.mark.parametrize("confidence", [0.95, 0.975, 0.995])
def test_the_radius_of_one_limit_is_not_inflated_under_gaussian_noise(confidence):
    rng, radii = np.random.default_rng(4), []
    for _ in range(12):
        predictor = MinMSEPredictor(white_log(stable_plant(rng), 400, 0.1, rng), 8, 20)
        radii.append(predictor.model.error_model.radius(confidence, "constraint"))
    assert 1 <= np.mean(radii) / scipy.stats.norm.ppf(confidence) <= 1.08


def test_the_region_grows_for_inputs_unlike_the_log():
    rng = np.random.default_rng(2)
    plant = stable_plant(rng)
    predictor = MinMSEPredictor(white_log(plant, 400, 0.1, rng), 4, 5)
    u_past, y_past, u = fresh_query(plant, 4, 5, 0.1, rng).arguments
    usual, unusual = (predictor.predict(u_past, y_past, size * u) for size in (1, 100))
    assert np.trace(unusual.covariance) > 10 * np.trace(usual.covariance)


def test_warns_when_the_log_cannot_support_the_confidence():
    rng = np.random.default_rng(3)
    plant = stable_plant(rng)
    predictor = MinMSEPredictor(white_log(plant, 300, 0.1, rng), 4, 10)
    prediction = predictor.predict(*fresh_query(plant, 4, 10, 0.1, rng).arguments)
    supported = prediction.region(0.95)
    with pytest.warns(ddmpc.DDMPCWarning, match=r"too short.*0\.999.*about \d+ samples"):
        assert prediction.region(0.999).radius > supported.radius


@pytest.mark.filterwarnings("ignore:The log was taken under feedback")  # so is the part held out
@pytest.mark.parametrize("name", ["dryer.dat", "CD_player_arm.dat", "ballbeam.mat"])
def test_covers_the_rest_of_a_measured_log(name, measured_logs):
    path = measured_logs / name
    table = scipy.io.loadmat(path)["ballbeam"] if name.endswith("mat") else np.loadtxt(path)
    data, split = Trajectory(*np.hsplit(table, 2)), int(0.7 * len(table))
    predictor = MinMSEPredictor(data[:split], 8, 10)
    hits = [p.region(0.95, measured=True).contains(y) for p, y in held_out(predictor, data[split:])]
    assert np.mean(hits) >= 0.85
