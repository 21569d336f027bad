"""Faults of a real plant: each is survived, named rightly, and has a way back."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from benchmarks import adaptation, faults
from benchmarks.loads import PI
from benchmarks.plants import FAMILIES, closed_loop, draw_plant, open_loop_log
from ddmpc.controllers import StochasticMPC
from tests.support import binomial_slack, lag_predictor

pytestmark = pytest.mark.filterwarnings("ignore:The plant no longer matches")
LAG = [[([0, 0.2], [1, -0.8])]]
SLOW = [[(np.array([0, 0, 0.02, 0.01]), np.poly([0.9, 0.7]))]]


@pytest.fixture(scope="module")
def slow():
    return ddmpc.MinMSEPredictor(open_loop_log(SLOW, np.random.default_rng(0)))


def run(plant, controller, what, steps):
    return faults.simulate(plant, controller, what, steps, np.random.default_rng(1))


@pytest.mark.parametrize(
    "title",
    ["sensor freezes", "inputs stick", "load too large", "gain times 5", "sensor noise times 4"],
)
def test_a_fault_is_named_and_clears_when_it_is_over(title, slow):
    fault, controller = faults.FAULTS[title], StochasticMPC(slow)

    def ending(part):
        return lambda k, *rest: part(k * (k < 600), *rest)

    for_a_while = {name: ending(getattr(fault, name)) for name in ("actuator", "sensor", "load")}
    with pytest.warns(ddmpc.DDMPCWarning, match="'y0'"):
        errors, raised = run(SLOW, controller, replace(fault, **for_a_while), 1000)
    assert faults.ONSET < raised[fault.name] < 600
    assert not controller.monitor.faults and np.abs(errors[-100:]).max() < 0.05


@pytest.mark.parametrize("title", ["inputs stick, reference steps", "heater sticks, load measured"])
def test_a_stuck_input_is_named_while_the_reference_or_a_measured_load_moves(title):
    fault = faults.FAULTS[title]
    if fault.reference is faults.stepping:  # sooner than the monitor's patience
        fault = replace(fault, reference=lambda k: faults.stepping(2 * k))
    else:  # so that the output does not stay where it was
        fault = replace(fault, load=lambda k, rng: faults.weather(k + 50, rng))
    log = faults.LOGS[fault.log](LAG, np.random.default_rng(0))
    controller = StochasticMPC(ddmpc.MinMSEPredictor(log), disturbances=range(1, log.n_inputs))
    raised = run(LAG, controller, fault, 600)[1]
    assert faults.ONSET < raised["dead_input"] == min(raised.values())


def test_a_mode_that_only_swings_is_no_sign_of_a_runaway():
    """A fit may give a plain lag such a mode, and a heater that is off would then alarm."""
    plant = [[(np.array([0, 0.05, 0.05]), np.convolve([1, -0.95], [1, -0.5, 0.998]))]]
    log = open_loop_log(plant, np.random.default_rng(0))
    controller = StochasticMPC(ddmpc.MinMSEPredictor(log))
    assert np.abs(np.linalg.eigvals(controller._run.design.estimator.fit.model.A)).max() > 0.995
    assert "runaway" not in run(plant, controller, faults.HEALTHY["off in summer"], 1100)[1]


@pytest.mark.parametrize(
    "title", ["steps of the load", "off in summer", "night setback", "on or off"]
)
def test_a_healthy_loop_raises_nothing(title, slow):
    assert not run(SLOW, StochasticMPC(slow), faults.HEALTHY[title], 1000)[1]


def test_advice_on_the_weights_silences_no_fault():
    plant, rng = [[([0, 0.05], [1, -1])]], np.random.default_rng(0)
    controller = StochasticMPC(ddmpc.MinMSEPredictor(open_loop_log(plant, rng)))
    controller._commit(controller._run._replace(advised=True))
    with pytest.warns(ddmpc.DDMPCWarning, match="running away"):
        run(plant, controller, faults.FAULTS["load too large"], 500)
    assert controller.monitor.faults == (("runaway", "y0"),)


def test_a_held_input_is_planned_around_and_taken_back_without_a_bump():
    plant = [[LAG[0][0], ([0, 0.1], [1, -0.8])]]
    controller = StochasticMPC(lag_predictor([[1, 0.5]]), R=[1e-3, 1], offset_free=True)
    held = faults.Run(actuator=lambda k, u, _: u * [not 100 <= k < 300, 1], reported=True)
    errors, raised = run(plant, controller, held, 500)
    assert abs(errors[200:300].mean()) < 0.01 and not raised
    # Its return is seen only once it has acted, with its command of 0.5, for one sample.
    assert errors[300] < 0.2 * 0.5 + 0.01 and np.abs(errors[301:]).max() < 0.03
    assert controller.plan.target.u[0] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("outage", [30, 150])
@pytest.mark.parametrize("family", ["lag", "slow", "integrator"])
@pytest.mark.campaign
def test_an_unreported_outage_overshoots_less_than_a_pi_loop_with_anti_windup(family, outage):
    rng = np.random.default_rng(0)
    plant = draw_plant(family, rng)
    predictor = ddmpc.MinMSEPredictor(open_loop_log(plant, rng))
    ours, pi = (
        closed_loop(plant, c, 0.8, 500, rng, lambda k, u: u * (not 0 <= k - 150 < outage))[0][150:]
        for c in (StochasticMPC(predictor, u_bounds=(-3, 3), y_bounds=(None, 1)), PI(plant))
    )
    assert ours.max() < pi.max() + 0.02 and abs(ours[-1] - 0.8) < 0.2


@pytest.mark.parametrize("seed", range(6))
def test_after_any_sequence_of_faults_good_readings_resume_control(seed):
    rng, gain = np.random.default_rng(seed), np.array([[1, 0.4], [-0.3, 1]])
    controller = StochasticMPC(lag_predictor(gain), u_bounds=(-2, 2), y_bounds=(None, 1))
    y, u, refused = np.zeros(2), np.zeros(2), []
    kinds = ["none", "missing", "code", "frozen", "manual", "dead", "load"]
    faulty = [(rng.choice(kinds, 2), rng.choice([1, 4, 15, 120])) for _ in range(5)]
    for now, length in [((), 20), *faulty, ((), 400)]:
        channel, code, manual = (
            rng.integers(2),
            rng.choice([-9999, 85, 1e30]),
            rng.uniform(-2, 2, 2),
        )
        frozen, refused = y[channel], []
        for _ in range(length):
            reading = y + 0.02 * rng.normal(size=2)
            for kind, value in {"missing": np.nan, "code": code, "frozen": frozen}.items():
                reading[channel] = value if kind in now else reading[channel]
            try:
                u = controller.act(reading, [0.5, -0.2])
                refused.append(False)
            except ddmpc.ControlError:
                controller.report_applied(u := np.zeros(2))
                refused.append(True)
            assert np.abs(u).max() <= 2
            if "manual" in now:
                controller.report_applied(u := manual)
            y = 0.8 * y + 0.2 * gain @ (u * ("dead" not in now) + 3 * ("load" in now))
    assert not any(refused[5:]) and not controller.monitor.alarm
    np.testing.assert_allclose(y, [0.5, -0.2], atol=0.05)


@pytest.mark.campaign
def test_faults_are_named_on_every_family():
    results = [each for family in FAMILIES for each in faults.trial(family, 0).values()]
    missed = [raised.get(name, 0) < faults.ONSET for name, raised in results if name]
    false = [bool(raised) for name, raised in results if not name]
    assert np.mean(missed) <= 0.05 + binomial_slack(0.05, len(missed))
    assert np.mean(false) <= 0.01 + binomial_slack(0.01, len(false))


@pytest.mark.campaign
def test_learning_does_no_harm_and_follows_a_doubled_gain():
    ratios = np.array([adaptation.trial(family, 0) for family in ("lag", "dead time", "ringing")])
    assert ratios.max() < 1.1 and ratios[:, 2].mean() < 0.8


@pytest.mark.parametrize("seed", range(4))
def test_a_heading_that_wraps_and_spins_raises_a_fault_within_three_turns(seed):
    rng = np.random.default_rng(seed)
    drive = rng.uniform(-1, 1, 200).repeat(4)
    angles = lfilter([0, 0, 1.5], np.poly([1, 0.7]), drive) + rng.normal(0, 0.2, 800)
    controller = StochasticMPC(
        ddmpc.MinMSEPredictor(ddmpc.Trajectory(drive, angles)), u_bounds=(-1, 1)
    )
    angle, rate = 179.0, 5.0
    for _ in range(400):
        (u,) = controller.act((angle + rng.normal(0, 0.2) + 180) % 360 - 180, 179.8)
        angle, rate = angle + rate, 0.7 * rate + 1.5 * u
        if controller.monitor.alarm:
            break
    assert controller.monitor.alarm and abs(angle - 180) < 3 * 360


def test_gross_loads_that_the_loop_recovers_from_raise_nothing(slow):
    gross = faults.Run(load=lambda k, _: 2.0 * (-1) ** (k // 200))
    errors, raised = run(SLOW, StochasticMPC(slow), gross, 1500)
    assert np.abs(errors[200:]).max() > slow.data.y.std() and "oscillation" not in raised


def test_a_frozen_sensor_of_a_measured_disturbance_is_named():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (900, 2))
    y = lfilter([0, 0.2], [1, -0.8], u @ [1, 0.5]) + rng.normal(0, 0.02, 900)
    controller = StochasticMPC(ddmpc.MinMSEPredictor(ddmpc.Trajectory(u, y)), disturbances=[1])
    y, d, alarms = 0.0, 0.0, []
    for k in range(150):
        d = rng.normal(0, 0.1) if k < 100 else d
        (u,) = controller.act(y + rng.normal(0, 0.02), 0, disturbance=d)
        y = 0.8 * y + 0.2 * (u + 0.5 * d)
        alarms.append(controller.monitor.alarm)
    assert not any(alarms[:100]) and controller.monitor.faults == (("frozen_sensor", "u1"),)
