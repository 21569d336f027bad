import copy
import pickle
import sys

import numpy as np
import pytest

import ddmpc
from ddmpc import Trajectory
from tests.support import fresh_query, respond, stable_plant, white_log

PAST, HORIZON, NOISE = 4, 6, 0.05


@pytest.fixture(params=["MinMSEPredictor", "CausalPredictor"])
def fit(request):
    return lambda data: getattr(ddmpc, request.param)(data, PAST, HORIZON)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rms_error(predictor, plant):
    rng = np.random.default_rng(1)
    queries = [fresh_query(plant, PAST, HORIZON, NOISE, rng) for _ in range(40)]
    return np.sqrt(np.mean([(predictor.predict(*q.arguments).y - q.truth) ** 2 for q in queries]))


def feed(predictor, log, batch, **settings):
    for start in range(0, len(log), batch):
        predictor.update(log[start : start + batch], **settings)


def test_a_window_gives_the_fit_on_the_newest_samples(fit, rng):
    plant = stable_plant(rng)
    predictor, log = fit(white_log(plant, 200, NOISE, rng)), white_log(plant, 500, NOISE, rng)
    first = copy.copy(predictor)
    feed(predictor, log, 100, window=300)
    arguments = fresh_query(plant, PAST, HORIZON, NOISE, rng).arguments
    updated, fresh = predictor.predict(*arguments), first.refit(log[-300:]).predict(*arguments)
    assert predictor.data == log[-300:] and len(first.data) == 200
    np.testing.assert_allclose(updated.y, fresh.y, atol=1e-8)
    np.testing.assert_allclose(updated.covariance, fresh.covariance, rtol=1e-6, atol=1e-12)


def test_forgetting_is_weighted_least_squares(rng):
    plant = stable_plant(rng)
    predictor = ddmpc.SubspacePredictor(white_log(plant, 100, NOISE, rng), PAST, HORIZON)
    log, length = white_log(plant, 400, NOISE, rng), PAST + HORIZON
    predictor.update(log, window=400, forgetting=0.995)
    u, y = (np.lib.stride_tricks.sliding_window_view(s[:, 0], length) for s in (log.u, log.y))
    root = 0.995 ** (np.arange(len(u))[::-1, None] / 2)
    regressors = np.hstack([np.ones((len(u), 1)), u, y[:, :PAST]])
    gain = np.linalg.lstsq(root * regressors, root * y[:, PAST:])[0]
    predicted = predictor.predict(u[0, :PAST], y[0, :PAST], u[0, PAST:]).y
    np.testing.assert_allclose(predicted[:, 0], regressors[0] @ gain, atol=1e-8)


@pytest.mark.parametrize("settings", [{}, {"forgetting": 0.99}])
def test_updates_follow_a_change_of_gain(fit, rng, settings):
    a, b, c, d = plant = stable_plant(rng)
    changed = (a, 1.3 * b, c, d)
    predictor = fit(white_log(plant, 300, NOISE, rng))
    before, stale = rms_error(predictor, plant), rms_error(predictor, changed)
    feed(predictor, white_log(changed, 600, NOISE, rng), 200, **settings)
    assert rms_error(predictor, changed) < 2 * before < stale


@pytest.mark.parametrize("settings", [{}, {"forgetting": 0.99}])
@pytest.mark.campaign
def test_a_loop_at_rest_neither_erases_the_model_nor_grows_it(fit, rng, settings):
    plant = stable_plant(rng)
    predictor = fit(white_log(plant, 300, NOISE, rng))
    before, u = rms_error(predictor, plant), np.full((6000, 1), 0.5)
    quiet = Trajectory(u, respond(plant, u) + NOISE * rng.normal(size=u.shape))
    feed(predictor, quiet[:2000], 500, **settings)
    size = len(pickle.dumps(predictor))
    feed(predictor, quiet[2000:], 500, **settings)
    assert rms_error(predictor, plant) < 1.5 * before
    assert len(pickle.dumps(predictor)) < 1.05 * size


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [(2, {}, "input"), (1, {"forgetting": 1.2}, "forgetting"), (1, {"window": 3}, "window")],
)
def test_a_refused_update_changes_nothing(fit, rng, columns, settings, message):
    predictor = fit(white_log(stable_plant(rng), 200, NOISE, rng))
    before = pickle.dumps(predictor)
    with pytest.raises(ddmpc.DDMPCError, match=message):
        predictor.update(Trajectory(np.ones((20, columns)), np.ones(20)), **settings)
    assert pickle.dumps(predictor) == before


def test_a_refit_is_a_new_fit_with_the_same_settings(rng):
    plant, settings = stable_plant(rng), {"noise_std": NOISE, "matrix": "page", "exact": True}
    first, second = (white_log(plant, 600, NOISE, rng) for _ in range(2))
    predictor = ddmpc.SMMPredictor(first, **settings)
    refitted = predictor.refit(second)
    fresh = ddmpc.SMMPredictor(second, predictor.past, predictor.horizon, **settings)
    np.testing.assert_array_equal(refitted.model.gain, fresh.model.gain)
    np.testing.assert_array_equal(refitted.scales, fresh.scales)
    assert predictor.data == first and refitted.data == second
    with pytest.raises(ddmpc.DataError, match="1 input"):
        predictor.refit(Trajectory(np.ones((50, 2)), np.ones(50)))


def test_an_update_that_is_interrupted_anywhere_happens_whole_or_not_at_all(rng):
    plant = stable_plant(rng)
    log, more = (white_log(plant, 80, NOISE, rng) for _ in range(2))
    predictor = ddmpc.MinMSEPredictor(log, PAST, HORIZON, noise_std=NOISE)
    before, whole = vars(predictor).copy(), copy.copy(predictor)
    whole.update(more)

    def interrupted_at(line):
        """Whether Ctrl-C came before the update was over, on this line of those in base.py."""
        lines = iter(range(line, -1, -1))

        def trace(frame, event, _):
            if event == "line" and next(lines) == 0:
                raise KeyboardInterrupt
            return trace if frame.f_globals is vars(ddmpc.predictors.base) else None

        earlier = sys.gettrace()
        sys.settrace(trace)
        try:
            predictor.update(more)
        except KeyboardInterrupt:
            return True
        finally:
            sys.settrace(earlier)
        return False

    line = 0
    while interrupted_at(line):
        assert all(value is before[name] for name, value in vars(predictor).items())
        line += 1
    assert line > 15
    np.testing.assert_array_equal(predictor.model.gain, whole.model.gain)
