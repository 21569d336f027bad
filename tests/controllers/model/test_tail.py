"""A log and the limits in, a controller that works out."""

import numpy as np
import pytest

import ddmpc
from benchmarks import first_try
from benchmarks.plants import FAMILIES, MIXTURES, closed_loop, draw_plant, open_loop_log, respond
from ddmpc import CausalPredictor, MinMSEPredictor, Trajectory
from ddmpc.controllers import StochasticMPC
from tests.support import lag_loop, lag_predictor


@pytest.mark.parametrize("setting", ["no settings", "horizon 10, Q=1, R=0.001"])
@pytest.mark.campaign
def test_every_family_works_at_the_first_try(setting):
    families = FAMILIES + MIXTURES
    results = [first_try.trial(family, setting, k % 2) for k, family in enumerate(families)]
    assert sum(map(first_try.passed, results)) >= len(families) - 1  # 98% may leave one out
    assert all(warned or error < 0.5 for error, _, warned in results)


@pytest.mark.parametrize("kind", [MinMSEPredictor, CausalPredictor, ddmpc.SubspacePredictor])
@pytest.mark.parametrize("solver", ["daqp", "cvxpy"])
@pytest.mark.campaign
def test_a_dead_time_beyond_the_horizon_is_no_obstacle(kind, solver):
    plant, rng = [[(np.r_[np.zeros(13), 0.12], [1, -0.88])]], np.random.default_rng(0)
    predictor = kind(open_loop_log(plant, rng), 16, 10)
    controller = StochasticMPC(
        predictor,
        1,
        1e-3,
        u_bounds=(-2, 2),
        du_bounds=(-0.2, 0.2),
        y_bounds=(None, 1),
        solver=solver,
    )
    y, u, _, said = closed_loop(plant, controller, 1.2, 70, rng)
    assert 0.9 < y[-15:].mean() < 1 and y.max() < 1.05 and not said
    assert np.abs(np.diff(u, axis=0)).max() <= 0.2 + 1e-12


def test_the_target_is_the_best_steady_state_within_the_limits():
    gain = np.array([[1, 0.5], [0.2, 1]])
    controller = StochasticMPC(lag_predictor(gain), u_bounds=(-2, [0.5, 2]), confidence=None)
    controller.Q = 1
    lag_loop(controller, gain, [0.5, 0.3], 60)
    np.testing.assert_allclose(
        controller.plan.target.u, np.linalg.solve(gain, [0.5, 0.3]), atol=0.05
    )
    lag_loop(controller, gain, [2, 0], 60)  # the first input at its stop, the second least squares
    second = np.linalg.lstsq(gain[:, 1:], [2, 0] - 0.5 * gain[:, 0])[0][0]
    np.testing.assert_allclose(controller.plan.target.u, [0.5, second], atol=0.05)
    np.testing.assert_allclose(controller.plan.target.y, gain @ [0.5, second], atol=0.05)
    finite = StochasticMPC(controller.predictor, 1, 0.01, terminal=None)
    finite.act([0, 0])
    assert finite.plan.target is None


def test_an_unstable_plant_logged_under_feedback_is_held_at_its_limit():
    rng, y, rows = np.random.default_rng(0), 0.0, []
    for _ in range(600):
        measured = y + 0.01 * rng.normal()
        rows.append((-2 * measured + rng.uniform(-1, 1), measured))
        y = 1.1 * y + 0.2 * rows[-1][0]
    with ddmpc.errors.collect_warnings():  # of the feedback
        predictor = CausalPredictor(Trajectory(*np.transpose(rows)))
    controller, y, outputs = StochasticMPC(predictor, u_bounds=(-3, 3), y_bounds=(None, 1)), 0, []
    for _ in range(200):
        y = 1.1 * y + 0.2 * controller.act(y + 0.01 * rng.normal(), 1.2)[0]
        outputs.append(y)
    assert 0.9 < np.mean(outputs[100:]) < 1 and np.mean(np.array(outputs) > 1) <= 0.05


@pytest.mark.parametrize("family", ["inverse response", "integrator", "coupled", "spare input"])
def test_units_and_offsets_change_nothing(family):
    rng = np.random.default_rng(0)
    plant = draw_plant(family, rng)
    data = open_loop_log(plant, rng)
    a, b = np.array([1000.0, 1])[: data.n_inputs], np.array([0, 300.0])[-data.n_inputs :]
    c, d = np.array([1, 1000.0])[-data.n_outputs :], np.array([300.0, 0])[: data.n_outputs]
    plain = StochasticMPC(MinMSEPredictor(data), u_bounds=(-2, 2), y_bounds=(None, 1))
    other = StochasticMPC(
        MinMSEPredictor(Trajectory(a * data.u + b, c * data.y + d)),
        u_bounds=(b - 2 * a, b + 2 * a),
        y_bounds=(None, c + d),
    )

    class Converted:
        last_step = property(lambda _: other.last_step)

        def act(self, y, reference):
            return (other.act(c * y + d, c * reference + d) - b) / a

    runs = [closed_loop(plant, k, 1.2, 150, np.random.default_rng(1)) for k in (plain, Converted())]
    np.testing.assert_allclose(runs[0][1], runs[1][1], atol=1e-5)
    np.testing.assert_array_equal(runs[0][2], runs[1][2])


def test_omitted_weights_leave_no_offset_far_from_zero_and_can_be_read_back():
    data = lag_predictor(1).data
    far = MinMSEPredictor(Trajectory(40 * data.u + 500, 0.01 * data.y + 7))
    controller, y = StochasticMPC(far, u_bounds=(400, 600)), 7.0
    for _ in range(150):
        y += 0.2 * (7 + 0.01 * (controller.act(y, 7.008)[0] - 490) / 40 - y)  # with a load
    assert y == pytest.approx(7.008, abs=1e-5)
    assert controller.offset_free and controller.u_reference == pytest.approx(far.data.u.mean())
    assert controller.Q[0, 0] == pytest.approx(1 / far.data.y.var()) and controller.R_move > 0


def test_a_noisier_log_gets_more_move_suppression():
    quiet, noisy = (StochasticMPC(lag_predictor(1, noise_std=s)) for s in (0.003, 0.2))
    assert noisy.R_move > 3 * quiet.R_move


def test_a_weight_that_holds_the_target_off_is_named_once():
    controller = StochasticMPC(lag_predictor(1), 1, 1, u_bounds=(-2, 2))
    with pytest.warns(ddmpc.DDMPCWarning, match=r"R holds 'y0' at 0\.[45].*Leave R out") as caught:
        y = lag_loop(controller, 1, 1, 450)
    assert len(caught) == 1 and y[-50:].mean() == pytest.approx(0.5, abs=0.03)  # R's plain meaning
    # At a stop or a limit, R is not to blame.
    for limit in ({"u_bounds": (-0.2, 0.2)}, {"y_bounds": (None, 0.3)}):
        lag_loop(StochasticMPC(lag_predictor(1), 1, 1, **limit), 1, 1, 20)


@pytest.mark.parametrize("kind", [MinMSEPredictor, CausalPredictor])
def test_a_noise_free_plant_is_started_in_motion_with_no_history(kind):
    plant, rng = draw_plant("ringing", np.random.default_rng(0)), np.random.default_rng(1)
    controller = StochasticMPC(kind(open_loop_log(plant, rng, noise_std=0)), u_bounds=(-2, 2))
    (b, a), y, u = plant[0][0], [0.3, 0.4], [0, 0]
    for _ in range(100):
        u.append(controller.act(y[-1], 0.5)[0])
        y.append(b[1] * u[-1] + b[2] * u[-2] - a[1] * y[-1] - a[2] * y[-2])
    assert np.abs(y).max() < 1.5 and y[-1] == pytest.approx(0.5, abs=1e-2)


def test_a_schedule_given_once_is_kept_beyond_the_tail():
    controller, y = StochasticMPC(lag_predictor(1)), 0.0
    schedule = 1.0 * (np.arange(300) >= 250)
    outputs = [
        y := y + 0.2 * (controller.act(y, None if k else schedule)[0] - y) for k in range(300)
    ]
    assert np.abs(outputs[:225]).max() < 0.05 and outputs[-1] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("solver", ["daqp", "cvxpy"])
@pytest.mark.parametrize("huge", [1e10, 1e13, 1e20, 1e300])
def test_a_huge_bound_acts_as_none(solver, huge):
    none, far = (
        StochasticMPC(
            lag_predictor(1),
            u_bounds=(low, 2),
            du_bounds=(low, 1),
            y_bounds=(low, 0.9),
            solver=solver,
        ).act(0.8, 1)
        for low in (None, -huge)
    )
    assert far == pytest.approx(none, abs=1e-6)


@pytest.mark.filterwarnings("ignore::ddmpc.DDMPCWarning")  # of the excitation
@pytest.mark.parametrize("kind", [ddmpc.MinMSEPredictor, ddmpc.CausalPredictor])
def test_a_log_of_a_few_slow_sines_is_enough(kind):
    plant, rng = [[([0, 0, 0.02, 0.01], np.poly([0.9, 0.7]))]], np.random.default_rng(0)
    u = np.sin(np.outer(np.arange(1000), [0.02, 0.047, 0.09, 0.15]) + rng.uniform(0, 6, 4)).sum(1)
    u = u.round(3)[:, None]
    log = ddmpc.Trajectory(u, respond(plant, u) + 0.02 * rng.normal(size=u.shape))
    controller = StochasticMPC(kind(log), u_bounds=(-3, 3), y_bounds=(None, 1))
    y = closed_loop(plant, controller, 1.2, 300, rng)[0]
    assert 0.93 < y[100:].mean() < 1 and np.mean(y > 1) <= 0.05
