import cvxpy as cp
import numpy as np
import pytest

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS, LTIEnv


def lag(**settings):
    return LTIEnv([[0.8]], [[0.2]], [[1]], **{"u_bounds": (-3, 3)} | settings)


@pytest.fixture(scope="module")
def exact():
    return ddmpc.MinMSEPredictor(ddmpc.collect(lag(), 200, 0), 2, 8)


def test_a_previewed_reference_is_followed_without_lag(exact):
    schedule = 0.5 * np.sin(np.arange(40) / 4)
    run = ddmpc.simulate(lag(), StochasticMPC(exact, 1, 0), schedule, 40, 0)
    np.testing.assert_allclose(run.y[:, 0], schedule, atol=1e-6)


def test_without_a_reference_the_last_preview_runs_on(exact):
    controller, env = StochasticMPC(exact, 1, 0), lag()
    y, outputs = env.reset()[0], []
    for reference in ([0.1, 0.2, 0.3], None, None, None):
        y = env.step(controller.act(y, reference))[0]
        outputs.append(y[0])
    np.testing.assert_allclose(outputs, [0.1, 0.2, 0.3, 0.3], atol=1e-6)


@pytest.mark.parametrize("solver", ["daqp", "cvxpy"])
def test_limits_can_be_assigned_between_steps(exact, solver):
    controller, env = (
        StochasticMPC(exact, 1, 0, y_bounds=(None, 0.5), solver=solver),
        lag(u_bounds=None),
    )
    y, first_solver = env.reset()[0], controller._run.design.solver
    for name, value, expected, rebuilt in [
        ("y_bounds", (None, 0.3), 0.3, False),
        ("y_bounds", None, 1.0, False),
        ("u_bounds", (-1, 0.5), 0.9, False),
        ("u_bounds", None, 1.0, False),
        ("y_bounds", (1.2, None), 1.2, True),
        ("y_polytope", ([[-2]], [-3]), 1.5, True),
    ]:
        setattr(controller, name, value)
        y = env.step(controller.act(y, 1.0))[0]
        assert controller.plan.outputs[0, 0] == pytest.approx(expected, abs=1e-4)
        assert (controller._run.design.solver is not first_solver) == rebuilt


def test_a_refused_limit_changes_nothing(exact):
    controller = StochasticMPC(exact, 1, 0, u_bounds=(-1, 1))
    with pytest.raises(ddmpc.SettingError, match="crossed"):
        controller.u_bounds = (2, 1)
    assert 1 - 1e-9 < controller.act(0, 100)[0] <= 1


def test_a_rate_limit_gives_way_to_a_bound_and_says_so(exact):
    controller = StochasticMPC(exact, 1, 0, u_bounds=(-1, 1), du_bounds=(-0.1, 0.1))
    assert controller.act(0, 5) == pytest.approx(0.1)
    controller.report_applied(2.5)
    assert controller.act(0.5, -5) == pytest.approx(1)
    (relaxation,) = controller.plan.relaxations
    assert (controller.plan.status, relaxation.limit) == ("relaxed", "rate")
    assert relaxation.amount == pytest.approx(1.4)


def test_the_reported_input_is_the_one_remembered():
    env = LTIEnv([[0, 0], [1, 0.5]], [[1], [0]], [[0, 1]])
    predictor = ddmpc.MinMSEPredictor(ddmpc.collect(env, 200, 0), 3, 5)
    controller, (y, _) = StochasticMPC(predictor, 1, 0.1), env.reset()
    for manual in (0.7, -0.4, 0.2):
        controller.act(y, 0)
        controller.report_applied(manual)
        y = env.step([manual])[0]
    u = controller.act(y, 0)
    np.testing.assert_allclose(controller.plan.outputs[0], env.step(u)[0], atol=1e-8)


def test_a_forecast_disturbance_is_cancelled_before_it_shows():
    def plant(signal):
        return LTIEnv(
            [[0.8]],
            [[0.2, 0.4]],
            [[1]],
            measured_disturbance=signal,
            input_names=["heat", "weather"],
        )

    rng = np.random.default_rng(0)
    predictor = ddmpc.MinMSEPredictor(ddmpc.collect(plant(rng.normal(size=(200, 1))), 200, 0), 2, 6)
    controller = StochasticMPC(predictor, 1, 0, disturbances=["weather"])
    weather = rng.normal(size=(40, 1))
    weather[0] = 0
    run = ddmpc.simulate(plant(weather), controller, 0, 30, 0)
    np.testing.assert_allclose(run.u, -2 * weather[:30], atol=1e-4)
    controller.reset()
    with pytest.raises(ddmpc.SettingError, match="needs disturbance="):
        controller.act(0)


@pytest.mark.filterwarnings("ignore:The plant no longer matches")
@pytest.mark.parametrize("where", ["input_disturbance", "output_disturbance"])
def test_offset_free_tracking(where):
    task, errors = TASKS["WoodBerry-v0"], []
    predictor = ddmpc.MinMSEPredictor(task.collect(0), task.past, task.horizon)
    for offset_free in (False, True):
        controller = StochasticMPC(
            predictor, task.Q, task.R, offset_free=offset_free, disturbance_observer=False
        )
        env = task.make_env(noise_std=0, **{where: [0.1, -0.05]})
        run = ddmpc.simulate(env, controller, [0.3, 0.2], 600, 0)
        errors.append(np.abs(run.y_true[-1] - [0.3, 0.2]).max())
    assert errors[0] > 0.01 and errors[1] < 1e-4


@pytest.mark.filterwarnings("ignore:The plant no longer matches")
def test_offset_free_tracking_of_an_integrator():
    def plant(**settings):
        return LTIEnv([[1]], [[0.1]], [[1]], noise_std=0.01, process_noise_std=0.002, **settings)

    predictor = ddmpc.MinMSEPredictor(ddmpc.collect(plant(), 400, 0), 4, 10)
    controller = StochasticMPC(predictor, 1, 0.1, offset_free=True)
    run = ddmpc.simulate(plant(input_disturbance=0.5), controller, 1, 600, 1)
    assert run.y_true[-200:].mean() == pytest.approx(1, abs=0.005)


def test_user_terms_in_cvxpy(exact):
    budget = cp.Parameter(value=2.0)
    controller = StochasticMPC(
        exact, 1, 0, extra_cost=lambda u, y: 1e3 * cp.sum_squares(y[-1] - 0.1),
        extra_constraints=lambda u, y: [cp.norm1(u) <= budget],
    )  # fmt: skip
    for value in (2.0, 1.0):
        budget.value = value
        controller.act(0, 1)
        assert np.abs(controller.plan.inputs).sum() == pytest.approx(value, abs=1e-6)
        assert controller.plan.outputs[-1, 0] == pytest.approx(0.1, abs=0.01)
    assert controller.plan.solver == "cvxpy"
    budget.value = -1
    assert np.isfinite(controller.act(0)) and controller.plan.status == "failed"


def test_a_users_cost_cannot_outbid_a_limit(exact):
    controller = StochasticMPC(
        exact, 1, 0, y_bounds=(None, 0.5), extra_cost=lambda u, y: -1e6 * cp.sum(y)
    )
    controller.act(0, 0)
    assert controller.plan.status == "optimal"
    np.testing.assert_allclose(controller.plan.outputs, 0.5, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"u_bounds": (1, -1)}, "u_bounds are crossed on channel 0"),
        ({"y_bounds": ([0, 1], [1, 0])}, "y_bounds are crossed on channel 1"),
        ({"y_bounds": 0.7}, "pair"),
        ({"y_bounds": (None, np.nan)}, "NaN"),
        ({"y_bounds": (None, np.ones((5, 2)))}, r"\(20, 2\)"),
        ({"du_bounds": (0.1, 0.2)}, "stay where it is"),
        ({"y_polytope": (np.ones((2, 3)), [1, 1])}, r"\(rows, 2\)"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semidefinite"),
        ({"R": -1}, "R must be positive semidefinite"),
        ({"R": [1, 1, 1]}, "R must be a scalar, 2"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"scope": "all"}, "'horizon', 'step', 'constraint'"),
        ({"solver": "osqp"}, "'auto'"),
        ({"disturbances": ["wind"]}, "not among the inputs"),
        ({"disturbances": [0, 1]}, "none to choose"),
        ({"time_limit": 0}, "positive"),
        ({"predictor": "data"}, "takes a predictor"),
        ({"extra_cost": lambda u, y: -cp.sum_squares(u)}, "convex"),
        ({"extra_constraints": lambda u, y: [cp.abs(u) >= 1]}, "convex"),
        ({"extra_cost": lambda u, y: cp.norm1(u), "solver": "daqp"}, "no cvxpy terms"),
        ({"extra_cost": lambda u, y: cp.Parameter() * cp.Parameter() * u[0, 0]}, "DPP"),
    ],
)
def test_bad_settings_name_their_cause(options, message, make):
    with pytest.raises(ddmpc.DDMPCError, match=message):
        make(**options)
