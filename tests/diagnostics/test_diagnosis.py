import re

import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from ddmpc import Trajectory, diagnose
from ddmpc.envs import TASKS, LTIEnv

N = 800
RNG = np.random.default_rng(0)
U, OTHER = np.repeat(RNG.choice([-1.0, 1.0], (2, N // 2)), 2, axis=1)
WHITE, NOISE = RNG.normal(size=(2, N))
ROWS = np.arange(N)


def plant(u, noise_std=0.05):
    return lfilter([0, 0.2], [1, -0.8], u) + noise_std * NOISE


def driven(u):
    return Trajectory(u, plant(u))


def patched(signal, rows, value):
    signal = signal.copy()
    signal[rows] = value
    return signal


def both(*signals):
    return np.column_stack(signals)


def closed_loop(dither):
    """The plant under u = -y + dither."""
    u = lfilter([1, -0.8], [1, -0.6], dither * WHITE - 0.05 * NOISE)
    return driven(u)


Y = plant(U)
SOUND = {
    "plain": driven(U),
    "noise-free": Trajectory(U, plant(U, 0)),
    "integrating": Trajectory(U, lfilter([0, 0.1], [1, -1], U) + 0.05 * NOISE),
    "drifting": Trajectory(U, Y + 0.005 * ROWS),
    "finely quantised": Trajectory(U, Y.round(1)),
    "in pieces": Trajectory(U, Y, breaks=range(100, N, 100)),
    "dead time": Trajectory(U, np.roll(Y, 13)),
}
FAULTY = {
    "one row": (driven(U)[:1], "length", "problem", "too few"),
    "short": (driven(U)[:70], "length", "warning", "too few"),
    "in shreds": (Trajectory(U, Y, breaks=range(10, N, 10)), "length", "warning", "at most 10"),
    "constant input": (Trajectory(both(U, 0 * U + 0.1), Y), "excitation", "problem", "'u1'"),
    "constant output": (Trajectory(U, 0 * Y + 0.1), "sensor", "problem", "'y0'"),
    "copy": (Trajectory(both(U, 1 - 2 * U), Y), "excitation", "problem", "'u1' copies 'u0'"),
    "near copy": (Trajectory(both(U, U + 0.05 * WHITE), Y), "excitation", "warning", "in step"),
    "noisy step": (driven((ROWS > 99) + 0.01 * WHITE), "excitation", "problem", "'u0' 1\\."),
    "late step": (driven(1.0 * (ROWS > 700)), "excitation", "problem", "not persistently"),
    "rounded sine": (driven(np.sin(0.1 * ROWS).round(3)), "excitation", "problem", "sine"),
    "pure noise": (Trajectory(U, NOISE), "response", "problem", "No input"),
    "random walk": (Trajectory(U, NOISE.cumsum()), "response", "problem", "No input"),
    "swapped": (Trajectory(Y, U), "response", "problem", "swapped"),
    "idle input": (Trajectory(both(U, OTHER), Y), "response", "warning", "'u1'"),
    "noisy": (Trajectory(U, plant(U, 0.7)), "noise", "warning", "'y0' 0\\.[67]"),
    "drowned": (Trajectory(U, plant(U, 1.5)), "fit", "problem", "at least 15%"),
    "coarse": (Trajectory(U, (2 * Y).round()), "sensor", "warning", "only 5 values"),
    "clipped": (Trajectory(U, Y.clip(-0.5)), "sensor", "warning", "saturate at -0.5"),
    "stuck": (Trajectory(U, patched(Y, slice(200, 300), 0)), "sensor", "warning", "200 to 299"),
    "new gain": (Trajectory(U, plant(U * (1 + (ROWS > 560)))), "change", "warning", "'y0'"),
    "at rest": (driven(U * (ROWS < 500)), "fit", "warning", "moves too little"),
    "act, then measure": (Trajectory(U[:-1], Y[1:]), "feedback", "warning", "down a row"),
    "feedback": (closed_loop(1), "feedback", "warning", "act back.*default predictor allows"),
    "no dither": (closed_loop(0), "feedback", "problem", "with dither"),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_log_is_good(name):
    result = diagnose(SOUND[name])
    assert result.verdict == "good", result.findings
    assert result.experiment is None


@pytest.mark.parametrize("name", FAULTY)
def test_a_fault_is_named(name):
    data, topic, status, pattern = FAULTY[name]
    result = diagnose(data)
    messages = [f.message for f in result.findings if (f.topic, f.status) == (topic, status)]
    assert re.search(pattern, " ".join(messages)), result.findings
    assert result.verdict == "unusable" if status == "problem" else result.verdict != "good"


def test_finds_the_noise_the_speed_and_a_window_beyond_the_dead_time():
    result = diagnose(SOUND["dead time"])
    predictor = result.predictor
    assert predictor.past >= 14 and predictor.horizon > 14
    assert result.time_constant == pytest.approx(13 + np.log(0.37) / np.log(0.8), abs=1.5)
    assert diagnose(SOUND["plain"]).predictor.noise_std == pytest.approx(0.05, rel=0.15)
    assert diagnose(SOUND["integrating"]).time_constant is None


@pytest.mark.parametrize("rows", [[100, 101, 700], list(range(100, 500))])
@pytest.mark.parametrize("side", ["u", "y"])
def test_placeholders_are_found_and_left_out(side, rows):
    signals = {"u": both(U, OTHER), "y": both(Y, plant(OTHER))}
    result = diagnose(Trajectory(**signals | {side: patched(signals[side], (rows, 0), -9999)}))
    (finding,) = (f for f in result.findings if f.status != "ok")
    assert re.search(f"'{side}0' has .* in rows 100 to .*: -9999", finding.message)
    assert [row for ends in finding.rows for row in range(*ends)] == rows
    data = result.data
    np.testing.assert_array_equal(data.y[~data.missing[:, 0], 0], np.delete(Y, rows))
    assert data.breaks[:1] == (100,) * (side == "u") and not data.missing[:, 1].any()
    assert result.validation.fit[-1, 0] > 80


@pytest.mark.parametrize("blank", [False, True])
def test_a_slow_analyser_slows_no_other_output_and_is_judged_on_its_readings(blank):
    read, u = ROWS % 4 == 0, U[ROWS // 7 * 2]
    analyser = lfilter([0] * 4 + [0.1], [1, -0.9], u) + 0.02 * WHITE
    analyser = np.where(read, analyser, np.nan) if blank else analyser[ROWS // 4 * 4]
    result = diagnose(Trajectory(u, both(plant(u), analyser)))
    assert (result.every, result.exclude, len(result.data)) == (1, (), N)
    assert result.verdict_after_remedy == "good" and result.validation.fit[-1].min() > 80
    assert result.time_constant == pytest.approx(3 + np.log(0.37) / np.log(0.9), abs=4)
    alone = diagnose(Trajectory(u, analyser))
    assert alone.every == 4 and alone.moves == result.moves == {"u0": np.count_nonzero(np.diff(u))}


def test_a_large_move_that_the_plant_follows_is_no_placeholder():
    assert len(diagnose(driven(patched(U, slice(300, 310), 500))).data) == N


@pytest.mark.parametrize("name", ["noisy", "noisy step", "near copy", "feedback", "clipped"])
def test_units_change_nothing_but_the_units(name):
    data = FAULTY[name][0]
    a, b = diagnose(data), diagnose(Trajectory(5e3 * data.u - 1e6, -1e-4 * data.y + 0.3))
    assert [(f.topic, f.status) for f in a.findings] == [(f.topic, f.status) for f in b.findings]
    assert (a.moves, a.time_constant) == (b.moves, b.time_constant)
    assert repr(a.predictor) == repr(b.predictor)
    first, second = a.validation, b.validation
    assert first.coverage == second.coverage
    np.testing.assert_allclose(second.fit, first.fit, atol=1e-3)
    np.testing.assert_allclose(second.half_width, 1e-4 * first.half_width, rtol=1e-4)


@pytest.mark.parametrize(("hold", "samples", "noise_std"), [(150, 500, 0.02), (4, 600, 0.3)])
def test_the_experiment_that_it_asks_for_gives_a_good_log(hold, samples, noise_std):
    env = LTIEnv([[0.95]], [[0.05]], [[1]], noise_std=noise_std)
    first = diagnose(ddmpc.collect(env, samples, 0, excitation="uniform", hold=hold, center=3))
    assert first.verdict != "good"
    plan = first.experiment
    log = ddmpc.collect(
        env,
        plan.samples,
        1,
        excitation=plan.excitation,
        hold=plan.hold,
        center=plan.center,
        amplitude=plan.amplitude,
    )
    assert diagnose(log).verdict == "good"


def test_the_advised_log_is_no_shorter_and_no_weaker():
    log = Trajectory(np.tile(U, 4), np.tile(Y, 4) + 0.2 * RNG.normal(size=4 * N))
    plan = diagnose(log).experiment
    assert plan.samples >= len(log) and plan.hold >= 2
    assert plan.excitation == "prbs" and plan.amplitude[0] >= 1


def test_a_fit_that_is_all_drift_is_not_good():
    result = diagnose(Trajectory(U, 0.02 * plant(U, 0.2) + 5 * np.sin(ROWS / 60)))
    assert result.validation.fit[-1, 0] > 90 and result.verdict != "good"
    assert any("the rest is drift" in finding.message for finding in result.findings)


def test_skill_is_measured_against_the_output_staying_put():
    data = SOUND["integrating"]
    result = ddmpc.validate(ddmpc.MinMSEPredictor(data[:500], 4, 10), data[500:])
    y = data.y[503:, 0]
    stay_put = np.sqrt(np.mean((y[10:] - y[:-10]) ** 2))
    assert result.stay_put_fit[-1, 0] == pytest.approx(100 * (1 - stay_put / y[10:].std()))
    assert 0 < result.skill[-1, 0] <= 100 * (1 - result.rmse[-1, 0] / stay_put) + 1e-9


@pytest.mark.parametrize("marked", [["weather"], []])
def test_the_weather_is_never_to_be_switched(marked):
    heater, weather = 1.0 * (ROWS > 300), lfilter([0.05], [1, -0.98], WHITE)
    log = Trajectory(
        both(heater, weather), plant(heater + weather), input_names=["heater", "weather"]
    )
    plan = diagnose(log, disturbances=marked).experiment
    assert len(plan.center) == 1 and "Only record 'weather'" in plan.description


def test_a_nonlinearity_is_found_unless_two_levels_hide_it():
    def linearity(u):
        findings = diagnose(Trajectory(u, plant(u**3))).findings
        return " ".join(f.message for f in findings if f.topic == "linearity")

    assert "departs from a straight line" in linearity(np.tanh(WHITE))
    assert "two levels cannot show" in linearity(U)


def test_an_output_at_rest_is_no_stuck_sensor():
    u = (U > 0) * (ROWS > 60) + 0.01 * WHITE
    assert not diagnose(Trajectory(u, plant(u, 0.01) * (ROWS > 61))).exclude


def test_an_unstable_plant_under_feedback_is_usable():
    result = diagnose(TASKS["BatchReactor-v0"].collect(0))
    assert result.feedback and result.verdict == "usable"
    assert result.validation.coverage > 0.8
