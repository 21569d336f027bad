"""The nonlinear predictor, by itself and in a controller."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from scipy.optimize import approx_fprime

import ddmpc
from benchmarks import plants as linear_plants
from benchmarks.nonlinear import stairs
from benchmarks.nonlinear.__main__ import tanks_error
from benchmarks.nonlinear.plants import PLANTS, noisy, record
from benchmarks.other_plants import equations
from benchmarks.other_plants.trial import default_trial
from ddmpc import MinMSEPredictor, NonlinearPredictor, Trajectory
from ddmpc.controllers import Adaptation, StochasticMPC
from ddmpc.errors import collect_warnings
from tests.support import binomial_slack, lag_predictor


class Valve:
    """A lag behind a valve with a square law and a dead time of 2. A measured load adds to it."""

    def __init__(self, seed, gain=1.0):
        self.rng, self.gain, self.y, self.late = np.random.default_rng(seed), gain, 1.0, [1.0, 1.0]

    def read(self):
        return self.y + 0.005 * self.rng.normal()

    def step(self, u, load=0.0):
        self.late.append(u)
        self.y = 0.8 * self.y + 0.2 * (self.gain * self.late.pop(0) ** 2 + load)

    def log(self, rows, reach=0.7):
        u, y = (
            self.rng.uniform([1 - reach, -0.2], [1 + reach, 0.2], (rows // 10, 2)).repeat(10, 0),
            [],
        )
        for row in u:
            y.append(self.read())
            self.step(*row)
        return Trajectory(u, y, input_names=["valve", "load"])

    def follow(self, controller, reference, steps, load=0.0, **rules):
        outputs = []
        for _ in range(steps):
            self.step(controller.act(self.read(), reference, disturbance=load, **rules)[0], load)
            outputs.append(self.y)
        return np.array(outputs)


@cache
def fitted():
    return NonlinearPredictor([Valve(0).log(500), Valve(1).log(400)])


def build(**options):
    return StochasticMPC(fitted(), **{"u_bounds": (0.2, 2.5), "disturbances": ["load"]} | options)


def test_it_finds_the_plant_from_several_experiments():
    predictor, test = fitted(), Valve(2).log(400)
    past = test[: predictor.past]
    free = predictor.simulate(past.u, past.y, test.u[len(past) :])
    assert predictor.is_nonlinear and predictor.error_ratio < 0.3
    assert np.sqrt(np.mean((free - test.y[len(past) :]) ** 2)) < 0.01
    ahead = predictor.predict(past.u, past.y, test.u[len(past) :][: predictor.horizon])
    np.testing.assert_allclose(ahead.y, free[: predictor.horizon])


def test_its_region_holds_within_the_log_and_widens_beyond():
    predictor = fitted()
    assert 0.88 < ddmpc.validate(predictor, Valve(3).log(4000, 0.65)).coverage < 0.995
    assert ddmpc.validate(predictor, Valve(3).log(2000, 1.0)).coverage > 0.8
    rest, widths = np.tile([1.0, 0], (predictor.past, 1)), []
    for level in (1.3, 2.2):
        u = np.tile([level, 0], (predictor.horizon, 1))
        low, high = predictor.predict(rest, rest[:, 0], u).band()
        assert low[-1] < 1 + (level**2 - 1) * (1 - 0.8 ** (len(u) - 3)) < high[-1] + 0.01
        widths.append((high - low)[-1])
    assert widths[1] > 10 * widths[0]


@pytest.mark.campaign
def test_a_refit_repeats_it_and_units_change_nothing():
    predictor, data = fitted(), fitted().data
    scaled = data.with_samples(1000 * data.u + 5, 273 + data.y / 50, data.breaks)
    window, ahead = slice(100, 100 + predictor.past), slice(100 + predictor.past, 200)
    first, again, other = (
        each.simulate(log.u[window], log.y[window], log.u[ahead])
        for each, log in [
            (predictor, data),
            (predictor.refit(data), data),
            (NonlinearPredictor(scaled), scaled),
        ]
    )
    np.testing.assert_array_equal(again, first)
    np.testing.assert_allclose(50 * (other - 273), first, atol=1e-3)


@pytest.mark.parametrize(("family", "rough"), [("lag", 0), ("integrator", 0.2)])
def test_on_a_linear_plant_it_is_the_default(family, rough):
    rng = np.random.default_rng(47)
    log = linear_plants.open_loop_log(linear_plants.draw_plant(family, rng), rng, process_std=rough)
    ours, default = (StochasticMPC(kind(log)) for kind in (NonlinearPredictor, MinMSEPredictor))
    assert not ours.predictor.is_nonlinear and ours.predictor.error_ratio == 1
    np.testing.assert_allclose(ours.act(0, 0.5), default.act(0, 0.5))


def test_the_plan_s_outputs_and_slopes_are_the_model_s():
    controller = build()
    Valve(4).follow(controller, 2.0, 3, load=0.1)
    step, model, scales = controller.last_step, fitted().forecaster.model, fitted().scales
    design, known = step.design, step.design.problem.known(step.solution.instance.given)
    course, n = design.linearisation.course, model.order

    def simulated(x):
        v = np.r_[x, known]
        state = design.estimator.model_state @ known[: design.estimator.size]
        rows = []
        for u in design.signals.acting @ v:
            whole = np.r_[state, u]
            following = design.dynamics.curved.system(design.dynamics.curved.to_z @ whole) @ whole
            state = np.r_[1, following[:-1]]
            rows.append(model.output(state[1 : 1 + n])[0][0])
        return scales.output_std * np.array(rows)

    path = course.path(np.r_[step.solution.x, known])
    assert np.ptp(path.outputs[:, 0] - simulated(step.solution.x)) < 2e-3
    slopes = course.linearised(path)[:, 0, : len(step.solution.x)]
    np.testing.assert_allclose(slopes, approx_fprime(step.solution.x, simulated, 1e-6), atol=3e-3)


def test_moves_that_briefly_leave_the_log_are_no_change_of_the_plant():
    """The log's valve stays within 0.3 to 1.7, and each step drives it to a bound."""
    plant, controller = Valve(6), build(u_bounds=(0, 2.2))
    with collect_warnings() as said:
        for reference in (0.3, 2.4) * 3:
            plant.follow(controller, reference, 80)
    assert not [message for message in said if "no longer matches" in message]


@pytest.mark.parametrize("gain", [1, 0.7, 1.3])
@pytest.mark.filterwarnings("ignore:The plant")
def test_it_settles_at_both_ends_of_the_range_with_a_wrong_model_too(gain):
    plant, controller = Valve(5, gain), build()
    for reference in (0.4, 2.0):
        y = plant.follow(controller, reference, 120, load=0.1)
        assert np.abs(y[-30:] - reference).max() < 0.02
        assert controller.plan.target.u == pytest.approx(
            np.sqrt((reference - 0.1) / gain), abs=0.03
        )
    assert gain != 1 or (np.abs(y[25:] - 2).max() < 0.03 and not controller.monitor.faults)


def test_limits_rates_and_prices_work_as_on_a_linear_plant():
    plant, controller = Valve(6), build(y_bounds=(None, 2), du_bounds=(-0.1, 0.1))
    y = plant.follow(controller, 2.3, 200)
    assert np.mean(y > 2) < 0.05 + binomial_slack(0.05, 200) and y[50:].mean() > 1.97
    assert np.abs(np.diff(controller.plan.inputs[:, 0])).max() < 0.1 + 1e-6
    y = Valve(6).follow(build(Q=0, price=1), None, 80, y_bounds=(0.5, None))
    assert y.min() > 0.49 and y[40:].mean() < 0.53


def test_it_takes_over_without_a_bump_and_rides_out_a_lost_sensor():
    plant, controller, rows = Valve(7), build(), []
    for _ in range(80):
        rows.append(plant.read())
        plant.step(1.5)
    controller.reset(Trajectory(np.tile([1.5, 0], (80, 1)), rows, input_names=["valve", "load"]))
    inputs = [controller.act(y, 2.25, disturbance=0)[0] for y in [2.25, np.nan, 99, np.nan, 2.25]]
    assert np.abs(np.array(inputs) - 1.5).max() < 0.03
    assert build().act(2.25, 2.25, disturbance=0) == pytest.approx(1.5, abs=0.03)


def test_outside_its_log_it_says_so_and_keeps_further_from_a_limit():
    distances = []
    for limit in (2.0, 4.5):
        plant, controller = Valve(8), build(y_bounds=(None, limit))
        with collect_warnings() as said:
            y = plant.follow(controller, limit, 250)
        assert np.mean(y > limit) < 0.05
        distances.append(limit - y[150:].mean())
    assert 3 * distances[0] < distances[1] < 0.3
    assert "outside_log" in [fault.name for fault in controller.monitor.faults]
    assert any("left the range of its log" in message for message in said)
    with collect_warnings():
        plant.follow(controller, 1.0, 150)
    assert not controller.monitor.faults


def test_a_saved_or_pickled_run_goes_on(tmp_path):
    plant, controller, path = Valve(9), build(y_bounds=(None, 2)), tmp_path / "valve.ddmpc"
    plant.follow(controller, 2.2, 25)
    controller.save(path)
    others = [StochasticMPC.load(path), pickle.loads(pickle.dumps(controller))]
    with ddmpc.storage.reading(path) as sections:
        del sections["controller"]["cache"]
    ddmpc.storage.write(path, sections)
    others.append(StochasticMPC.load(path))
    assert others[0].predictor.error_ratio == fitted().error_ratio
    for _ in range(10):
        y = plant.read()
        plant.step((u := controller.act(y, disturbance=0))[0])
        for other, tolerance in zip(others, (0, 1e-6, 0.03), strict=True):
            np.testing.assert_allclose(other.act(y, disturbance=0), u, 0, tolerance)


def test_the_sample_file_opens():
    """It was saved on `Valve`. Never write this file anew."""
    controller = StochasticMPC.load(Path(__file__).parents[1] / "nonlinear.ddmpc")
    assert np.abs(Valve(0).follow(controller, 2.0, 40)[15:] - 2).max() < 0.03


def test_what_it_does_not_support_is_refused_by_name(tmp_path):
    refused = {
        "on_off": lambda: build(on_off=["valve"]),
        "extra_cost": lambda: build(extra_cost=lambda u, y: 0),
        "cvxpy": lambda: build(solver="cvxpy"),
        "adapt=": lambda: build(adapt=Adaptation()),
        "update": lambda: fitted().update(Valve(0).log(50)),
        "to C": lambda: build().export_c(tmp_path),
        "at most 10": lambda: NonlinearPredictor(Trajectory(np.eye(20)[:, :6], np.eye(20)[:, :5])),
    }
    for name, call in refused.items():
        with pytest.raises(TypeError, match=name):
            call()


def test_a_sensor_that_saturates_does_not_lose_the_filter():
    def log(seed):
        rng = np.random.default_rng(seed)
        u = rng.uniform(-1, 1, 50).repeat(20)
        y = scipy.signal.lfilter([0, 0.01], [1, -1.8, 0.81], u).clip(max=0.3)
        return Trajectory(u, y + 0.002 * rng.normal(size=len(u)))

    predictor = NonlinearPredictor(log(0))
    assert predictor.is_nonlinear and ddmpc.validate(predictor, log(1)).fit[0] > 95


def test_two_levels_are_warned_of():
    with pytest.warns(ddmpc.DDMPCWarning, match="only two levels"):
        NonlinearPredictor(equations.van_de_vusse().log(0))


@pytest.mark.campaign
def test_the_review_and_the_check_lead_to_it_on_a_nonlinear_plant_alone():
    data = fitted().data
    assert "NonlinearPredictor is" in str(StochasticMPC(MinMSEPredictor(data)).review())
    assert "ddmpc.NonlinearPredictor" in str(ddmpc.diagnose(data, disturbances=["load"]))
    assert "Nonlinear" not in str(StochasticMPC(lag_predictor(1)).review())


def test_an_overridden_predict_is_warned_of():
    class Own(MinMSEPredictor):
        def predict(self, u_past, y_past, u):
            return super().predict(u_past, y_past, np.tanh(u))

    with pytest.warns(ddmpc.DDMPCWarning, match="overrides predict"):
        StochasticMPC(Own(lag_predictor(1).data, 4, 5))


@pytest.mark.campaign
def test_its_own_review_finds_nothing():
    review = build(y_bounds=(None, 2)).review()
    assert not review.findings and len(review.stable_refits) == 5 and review.relative_error < 0.1


@pytest.mark.campaign
@pytest.mark.parametrize("name", PLANTS)
def test_stairs_cost_what_they_do_on_the_true_model(name):
    case = noisy(name)
    trial = stairs.trial(case, NonlinearPredictor(record(case, 0)), 0)
    assert 0.97 < trial.cost < 1.1 and trial.violations < 0.05


@pytest.mark.campaign
@pytest.mark.parametrize("plant", [equations.van_de_vusse, equations.heat_exchanger])
def test_a_limit_at_the_edge_of_the_log_is_approached_closely(plant):
    case = plant()
    scores = np.array([default_trial(case, s, kind=NonlinearPredictor).scores for s in range(6)])
    assert np.median(scores[:, 0]) < 0.05 and scores[:, 2].mean() < 0.05


@pytest.mark.campaign
def test_the_cascaded_tanks(measured_logs):
    assert tanks_error(measured_logs / "cascaded_tanks.csv", NonlinearPredictor) < 0.36


def test_a_price_schedule_under_diminishing_returns_gives_settled_plans_and_the_least_bill():
    """With w = tanh(u) the plant is linear and the bill convex, so the optimum is known."""
    rng, pole, steps = np.random.default_rng(0), 0.9, 96
    u = rng.uniform(0, 2, 80).repeat(10)
    y = scipy.signal.lfilter([0, 1 - pole], [1, -pole], np.tanh(u) - 0.7) + 0.7
    predictor = NonlinearPredictor(Trajectory(u, y + 0.002 * rng.normal(size=len(u))))
    controller = StochasticMPC(predictor, Q=0, u_bounds=(0, 2), y_bounds=(0.6, 0.85))
    price, y, bill = np.where(np.arange(800) % 48 < 24, 0.1, 0.3), 0.7, 0
    for k in range(steps):
        (u,) = controller.act(y + 0.002 * rng.normal(), price=price[k:])
        y, bill = pole * y + (1 - pole) * np.tanh(u), bill + price[k] * u
        assert controller.plan.status == "optimal" and y > 0.595
    effect = scipy.linalg.toeplitz((1 - pole) * pole ** np.arange(steps), np.zeros(steps))
    free = 0.7 * pole ** np.arange(1, steps + 1)
    room = scipy.optimize.LinearConstraint(effect, 0.6 - free, 0.85 - free)
    least = scipy.optimize.minimize(
        lambda w: (price[:steps] @ np.arctanh(w), price[:steps] / (1 - w * w)),
        np.full(steps, 0.7),
        jac=True,
        bounds=[(0, np.tanh(2))] * steps,
        constraints=room,
    )
    assert least.success and least.fun < bill < 1.04 * least.fun


@pytest.mark.fixed_seeds
def test_a_curve_is_found_though_the_best_linear_fit_is_unstable():
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 2, 150).repeat(10)
    y = scipy.signal.lfilter([0, 0.03], [1, -0.97], u * u / 2 - 0.5) + 0.5
    predictor = NonlinearPredictor(Trajectory(u, y + 0.002 * rng.normal(size=len(u))))
    assert predictor.is_nonlinear and predictor.error_ratio < 0.3
