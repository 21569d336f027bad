import pickle
from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.stats

import ddmpc
from ddmpc import CausalPredictor, MinMSEPredictor, Trajectory
from ddmpc.envs import TASKS, random_plant
from ddmpc.errors import collect_warnings
from ddmpc.screening.analysis import analyse
from tests.support import fresh_query, respond, stable_plant, white_log

NOISE = 0.1**0.5


def windows(u, y, past, horizon, every):
    """(the arguments of `predict`, the rows it predicts) along a record."""
    for now in range(past, len(u) - horizon + 1, every):
        before, after = slice(now - past, now), slice(now, now + horizon)
        yield (u[before], y[before], u[after]), after


@pytest.mark.parametrize("noise_std", [None, 0])
@pytest.mark.parametrize("feedthrough", [False, True])
def test_exact_on_noise_free_data(noise_std, feedthrough):
    rng = np.random.default_rng(0)
    for inputs, outputs in [(1, 1), (2, 3), (3, 2)]:
        plant = stable_plant(rng, 4, inputs, outputs, 0.95, feedthrough)
        query = fresh_query(plant, 6, 7, 0, rng)
        predictor = CausalPredictor(white_log(plant, 300, 0, rng), 6, 7, noise_std=noise_std)
        prediction = predictor.predict(*query.arguments)
        np.testing.assert_allclose(prediction.y, query.truth, rtol=0, atol=1e-8)
        assert prediction.region(0.95).contains(query.truth)
        assert not prediction.region(0.95).contains(query.truth + 1e-6)
        assert predictor.feedthrough == feedthrough


@pytest.mark.parametrize("noise", [1e-10, 1e-7, 1e-4])
def test_the_error_shrinks_with_the_noise_all_the_way(noise):
    rng = np.random.default_rng(1)
    plant = stable_plant(rng, 4, 2, 2)
    query = fresh_query(plant, 6, 7, noise, rng)
    prediction = CausalPredictor(white_log(plant, 400, noise, rng), 6, 7).predict(*query.arguments)
    np.testing.assert_allclose(prediction.y, query.truth, rtol=0, atol=5 * noise)


@pytest.mark.parametrize("feedthrough", [False, True])
def test_the_response_to_a_pulse_is_causal_and_the_same_at_every_step(feedthrough):
    rng = np.random.default_rng(2)
    plant = stable_plant(rng, 4, 2, 2, feedthrough=feedthrough)
    predictor = CausalPredictor(white_log(plant, 400, 0.1, rng), 6, 7, feedthrough=feedthrough)
    u_past, y_past, u = fresh_query(plant, 6, 7, 0.1, rng).arguments

    def response(step):
        pulse = np.outer(np.eye(7)[step], [1, -2])
        return (
            predictor.predict(u_past, y_past, u + pulse).y - predictor.predict(u_past, y_past, u).y
        )

    first = response(0)
    np.testing.assert_allclose(first, respond(plant, np.outer(np.eye(7)[0], [1, -2])), atol=0.06)
    assert first[0].any() == feedthrough
    for step in range(1, 7):
        np.testing.assert_allclose(
            response(step), np.pad(first, ((step, 0), (0, 0)))[:7], atol=1e-12
        )


def relative_distance(region, y):
    """The Mahalanobis distance of `y` from the centre, which is 1 on the region's boundary."""
    offset = (y - region.center).ravel()
    return np.sqrt(offset @ np.linalg.solve(region.covariance, offset)) / region.radius


@pytest.mark.parametrize(("channels", "plants", "target"), [(1, 40, 0.43), (2, 16, 0.25)])
@pytest.mark.campaign
def test_beats_minimum_mse_on_random_plants_and_covers(channels, plants, target):
    rng, errors, distances = np.random.default_rng(3), [], []
    for _ in range(plants):
        plant = random_plant(int(rng.integers(3, 9)), channels, channels, seed=rng)
        u = rng.normal(size=(700, channels))
        truth = respond(plant, u)
        y = truth + NOISE * rng.normal(size=u.shape)
        log = Trajectory(u[:400], y[:400])
        given, learnt = (CausalPredictor(log, 8, 12, noise_std=std) for std in (NOISE, None))
        rival = MinMSEPredictor(log, 8, 12, noise_std=NOISE)
        for query, rows in windows(u[400:], y[400:], 8, 12, 14):
            told, own, other = (p.predict(*query) for p in (given, learnt, rival))
            errors.append([np.sum((p.y - truth[400:][rows]) ** 2) for p in (told, own, other)])
            distances.append(
                [
                    relative_distance(told.region(0.95), truth[400:][rows]),
                    relative_distance(own.region(0.95, measured=True), y[400:][rows]),
                ]
            )
    # One log's error repeats in all its windows, so the plants are the independent trials.
    *mine, other = np.reshape(errors, (plants, -1, 3)).mean(axis=1).T
    for excess in mine - target * other:
        assert excess.mean() <= 3 * excess.std() / np.sqrt(plants)
    distances = np.reshape(distances, (plants, -1, 2))
    covered = np.mean(distances <= 1, axis=1)
    assert (covered.mean(axis=0) >= 0.92 - 2 * covered.std(axis=0) / np.sqrt(plants)).all()
    # Misses come from a few plants, so a sample without one covers nearly 100%. Whether the
    # region is too wide shows in the errors' length instead, against an exact Gaussian region's.
    exact = 12 * channels / scipy.stats.chi2.ppf(0.95, 12 * channels)
    assert (np.sqrt(exact / np.mean(distances**2, axis=(0, 1))) < 1.4).all()


@pytest.mark.parametrize("samples", [300, 10_500])  # state-space models; the regression alone
@pytest.mark.campaign
def test_the_covariance_matches_the_scatter_between_logs(samples):
    """For a large input, whose error is nearly all due to the parameters."""
    rng, errors, reported = np.random.default_rng(4), [], []
    plant = ([[0.7, 0.4], [-0.4, 0.7]], [[1.0], [0.0]], [[0.6, 0.3]], [[0.0]])
    plant, rest, u = tuple(map(np.array, plant)), np.zeros(4), 300 * rng.normal(size=6)
    for _ in range(25):
        u_log = rng.normal(size=samples)
        y_log = scipy.signal.lfilter(*map(np.ravel, scipy.signal.ss2tf(*plant)), u_log)
        log = Trajectory(u_log, y_log + 0.2 * rng.normal(size=samples))
        prediction = CausalPredictor(log, 4, 6, noise_std=0.2).predict(rest, rest, u)
        errors.append(np.sum((prediction.y - respond(plant, u)) ** 2))
        reported.append(prediction.mse)
    # The allowance for unseen dynamics halves this on a plant with none; 25 logs add ±0.12.
    assert 0.2 < np.mean(errors) / np.mean(reported) < 1.5


def test_a_long_faint_tail_counts_toward_the_steady_gain():
    rng, gains = np.random.default_rng(13), []
    for _ in range(8):
        u = rng.normal(size=400)
        y = np.roll(u, 1) + scipy.signal.lfilter([0, 0.05], [1, -0.93], u)
        predictor = CausalPredictor(Trajectory(u, y + NOISE * rng.normal(size=400)), 8, 20)
        ends = [predictor.predict(np.zeros(8), np.zeros(8), np.full(20, v)).y[-1] for v in (0, 1)]
        gains.append(ends[1] - ends[0])
    # One fit's standard error is about 0.06.
    assert np.mean(gains) == pytest.approx(1 + 0.05 * np.sum(0.93 ** np.arange(19)), abs=0.07)


def test_covers_under_coloured_noise_and_uses_it():
    rng, hits, errors = np.random.default_rng(5), [], []
    for _ in range(12):
        u, shocks = rng.normal(size=(2, 1000, 1))
        y = respond(stable_plant(rng), u) + scipy.signal.lfilter([0.1], [1, -0.9], shocks, axis=0)
        predictor = CausalPredictor(Trajectory(u[:500], y[:500]), 8, 10)
        for query, rows in windows(u[500:], y[500:], 8, 10, 10):
            prediction = predictor.predict(*query)
            hits.append(prediction.region(0.95, measured=True).contains(y[500:][rows]))
            errors.append(prediction.y[0] - y[500:][rows][0])
    assert 0.92 <= np.mean(hits) <= 0.985
    assert np.std(errors) < 0.115  # the shocks are 0.1; without a noise model it would be 0.23


@pytest.mark.parametrize("noise_std", [None, 0.1])
def test_units_and_offsets_change_nothing_else(noise_std):
    rng = np.random.default_rng(6)
    plant = stable_plant(rng, 4, 2, 2, feedthrough=True)
    log = white_log(plant, 400, 0.1, rng)
    u_past, y_past, u = fresh_query(plant, 6, 7, 0.1, rng).arguments
    u_unit, y_unit = np.array([1e5, 1e-3]), np.array([1e-6, 1e4])
    plain = CausalPredictor(log, 6, 7, noise_std=noise_std).predict(u_past, y_past, u)
    other = CausalPredictor(
        Trajectory((log.u + 7) * u_unit, (log.y - 300) * y_unit),
        6,
        7,
        noise_std=noise_std and noise_std * y_unit,
    ).predict((u_past + 7) * u_unit, (y_past - 300) * y_unit, (u + 7) * u_unit)
    np.testing.assert_allclose(other.y / y_unit + 300, plain.y, atol=1e-6)
    for mine, theirs in zip(plain.region().bounds(), other.region().bounds(), strict=True):
        np.testing.assert_allclose(theirs / y_unit + 300, mine, atol=1e-4)


@pytest.mark.parametrize(("count", "length"), [(3, 130), (25, 20), (150, 12)])
def test_experiments_have_their_own_initial_states(count, length):
    rng = np.random.default_rng(7)
    plant = stable_plant(rng, radius=0.9)
    pieces = [white_log(plant, 30 + length, 0.01, rng)[30:] for _ in range(count)]
    predictor = CausalPredictor([*pieces, pieces[0][:3]], 6, 5, noise_std=0.01)
    queries = [fresh_query(plant, 6, 5, 0.01, rng) for _ in range(20)]
    assert np.std([predictor.predict(*q.arguments).y - q.truth for q in queries]) < 0.015


def test_constant_repeated_and_clean_outputs_beside_a_noisy_one():
    rng = np.random.default_rng(8)
    u = rng.normal(size=(330, 1))
    truth = respond(stable_plant(rng, outputs=2), u)
    noisy = truth[:, 0] + 0.1 * rng.normal(size=330)
    y = np.column_stack([noisy, noisy, truth[:, 1], np.full(330, 3.0)])
    prediction = CausalPredictor(Trajectory(u[:300], y[:300]), 20, 5).predict(
        u[305:325], y[305:325], u[325:]
    )
    np.testing.assert_allclose(prediction.y[:, 2:], y[325:, 2:], atol=1e-8)
    np.testing.assert_allclose(prediction.y[:, :2], truth[325:, [0, 0]], atol=0.1)


@pytest.mark.parametrize("retention", [{"window": 300}, {"forgetting": 0.98}])
def test_an_update_follows_a_change_of_plant(retention):
    rng = np.random.default_rng(9)
    a, b, c, d = stable_plant(rng)
    predictor = CausalPredictor(white_log((a, b, c, d), 400, 0.02, rng), "auto", 5)
    changed = (a, 1.5 * b, c, d)
    queries = [fresh_query(changed, predictor.past, 5, 0.02, rng) for _ in range(20)]

    def error():
        return np.std([predictor.predict(*q.arguments).y - q.truth for q in queries])

    assert error() > 0.2
    predictor.update(white_log(changed, 300, 0.02, rng), **retention)
    assert error() < 0.03
    copy = pickle.loads(pickle.dumps(predictor))
    np.testing.assert_array_equal(copy.model.gain, predictor.model.gain)


def test_forgetting_weighs_the_samples_that_are_kept():
    """Half of the window has a gain of 1 and the newer half one of 2."""
    rng = np.random.default_rng(10)
    u = rng.normal(size=600)
    y = np.roll(u, 1) * np.repeat([1, 2], 300) + 0.05 * rng.normal(size=600)
    for forgetting, expected, tolerance in [(1, 1.5, 0.1), (0.98, 2, 0.03)]:
        predictor = CausalPredictor(Trajectory(u, y)[:300], 2, 2)
        predictor.update(Trajectory(u, y), window=600, forgetting=forgetting)
        gain = np.diff([predictor.predict([0, 0], [0, 0], [v, 0]).y[1, 0] for v in (0, 1)])
        assert gain == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("rows", "constant", "arguments", "options"),
    [
        (20, False, (4, 5), {}),
        (20, False, (4, 5), {"noise_std": 0.1}),
        (200, True, (4, 5), {}),
        (200, False, (0, 5), {}),
        (200, False, ("best", 5), {}),
        (200, False, (4, 2.5), {}),
        (200, False, (4, 5), {"noise_std": -1}),
        (200, False, (4, 5), {"noise_std": [1, 2, 3]}),
    ],
)
def test_refuses_what_the_other_predictors_refuse(rows, constant, arguments, options):
    u, y = np.random.default_rng(11).normal(size=(2, rows, 2))
    log, messages = Trajectory(u * [1, not constant], y), []
    for kind in (CausalPredictor, partial(MinMSEPredictor, matrix="posterior")):
        with pytest.raises(ddmpc.DDMPCError) as caught:
            kind(log, *arguments, **options)
        messages.append((caught.type, str(caught.value)))
    assert messages[0] == messages[1]


def test_questions_its_own_settings():
    rng = np.random.default_rng(12)
    log = white_log(stable_plant(rng), 200, 0.1, rng)
    with pytest.raises(ddmpc.SettingError, match="feedthrough must be True, False or None"):
        CausalPredictor(log, 4, 5, feedthrough="auto")
    with pytest.raises(ddmpc.DataError, match="less predictable than the given noise"):
        CausalPredictor(log, 4, 5, noise_std=0.005)


@pytest.mark.parametrize(
    ("name", "least_fit", "least_coverage"),
    [
        ("dryer.dat", 88, 0.9),
        ("ballbeam.mat", 90, 0.9),
        ("CD_player_arm.dat", 70, 0.9),  # under feedback, which a causal model cannot lean on
    ],
)
@pytest.mark.campaign
def test_predicts_and_covers_the_rest_of_a_measured_log(
    name, least_fit, least_coverage, measured_logs
):
    path = measured_logs / name
    table = scipy.io.loadmat(path)["ballbeam"] if name.endswith("mat") else np.loadtxt(path)
    head, (u, y) = table[: int(0.7 * len(table))], np.hsplit(table[int(0.7 * len(table)) :], 2)
    with collect_warnings():  # that the CD arm's feedthrough is only assumed
        predictor = CausalPredictor(Trajectory(*np.hsplit(head, 2)), 8, 10)
    pairs = [(predictor.predict(*query), y[rows]) for query, rows in windows(u, y, 8, 10, 1)]
    error = np.linalg.norm([p.y[-1] - actual[-1] for p, actual in pairs])
    assert 100 * (1 - error / np.linalg.norm(y[17:] - y[17:].mean(axis=0))) >= least_fit
    hits = [p.region(0.95, measured=True).contains(actual) for p, actual in pairs]
    assert np.mean(hits) >= least_coverage


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.campaign
def test_a_start_up_transient_does_not_blow_up_the_region(seed):
    """A decaying mode that no input reaches leaves parameters that the log says nothing about."""
    task = TASKS["G1-v0"]
    log, fresh = task.collect(seed), task.collect(seed + 100)
    transient = 0.955 ** np.arange(len(log)) * np.sin(0.02 * np.arange(len(log)))
    data = ddmpc.Trajectory(log.u, log.y + 3 * transient[:, None])
    causal, direct = (
        method(data, 8, 12).predict(fresh.u[:8], fresh.y[:8], fresh.u[8:20])
        for method in (CausalPredictor, partial(MinMSEPredictor, matrix="hankel"))
    )
    # The fit allows for first states twice as far out as the log's.
    assert np.trace(causal.covariance) < 5 * np.trace(direct.covariance)


def test_a_plant_without_feedthrough_is_seldom_given_one():
    """Updates keep to that decision, so a wrong one would stay for good."""
    logs = (
        white_log(stable_plant(rng), 100, 0.05, rng) for rng in np.random.default_rng(0).spawn(60)
    )
    assert sum(analyse(log).feedthrough for log in logs) <= 1


@pytest.mark.parametrize("jitter", [0, 0.05])
def test_a_step_test_gives_a_band_as_wide_as_the_noise(jitter):
    rng = np.random.default_rng(0)
    u = 50.0 * (np.arange(300) >= 50) + jitter * rng.normal(size=300)
    y = 21 + scipy.signal.lfilter([0, 0, 0, 0, 0.0175], [1, -0.975], u)
    predictor = CausalPredictor(Trajectory(u, y + 0.1 * rng.normal(size=300)), 6, 20)
    low, high = predictor.predict([30] * 6, [42] * 6, [30] * 20).band(measured=True)
    assert (low < 42).all() and (high > 42).all() and (high - low).max() < 0.8
