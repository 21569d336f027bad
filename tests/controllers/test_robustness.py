"""The disk margin against perturbed loops, and what is designed for it."""

from dataclasses import replace

import numpy as np
import pytest

import ddmpc
from benchmarks import wrong_model
from benchmarks.plants import closed_loop, draw_plant, open_loop_log
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.health.soundness import linear_loops
from ddmpc.controllers.linear_loop import UNSTABLE


def controller_on(family, **options):
    rng = np.random.default_rng(0)
    plant = draw_plant(family, rng)
    return plant, StochasticMPC(ddmpc.MinMSEPredictor(open_loop_log(plant, rng)), **options)


def is_stable(controller, gain):
    design = controller._run.design
    model = design.estimator.fit.model
    plant = replace(model, B=gain * model.B, D=gain * model.D)
    return linear_loops(design, [plant], design.estimator.alert)[0].spectral_radius < UNSTABLE


@pytest.mark.parametrize("family", ["dead time", "integrator", "coupled"])
def test_the_loop_is_stable_over_the_gains_that_the_review_prints(family):
    _, controller = controller_on(family)
    review = controller.review()
    most = (2 + review.disk_margin) / (2 - review.disk_margin)
    assert most > 1.7 and f"to {most:.3g} times the gain" in str(review)
    assert is_stable(controller, 0.99 * most) and is_stable(controller, 1.01 / most)
    assert not is_stable(controller, 10 * most)


def test_an_integrator_with_an_inverse_response_settles_at_a_higher_gain():
    plant, log = wrong_model.plant_and_log("integrator + dead time + inverse response", 0)
    controller = StochasticMPC(ddmpc.MinMSEPredictor(log), u_bounds=(-3, 3))
    assert is_stable(controller, 1.6) and is_stable(controller, 0.5)
    with ddmpc.errors.collect_warnings():
        y = closed_loop(plant, controller, 0.5, 500, np.random.default_rng(0), lambda _, u: 1.6 * u)
    assert np.abs(y[0][-100:] - 0.5).max() < 0.1


def run(advance, act, steps, noise):
    """The inputs, outputs and readings of a plant with two samples of dead time."""
    rng, x, pipe, rows = np.random.default_rng(0), np.zeros(2), [0.0] * 2, []
    for k in range(steps):
        pipe.append(act(k, reading := x[0] + rng.normal(0, noise)))
        rows.append((pipe[-1], x[0], reading))
        x = advance(x, pipe.pop(0))
    return np.transpose(rows)


def test_the_margin_is_wider_where_the_log_shows_a_steep_gain():
    def valve(x, u):
        return np.array([0.8 * x[0] + 0.2 * (20**u - 1), 0])

    levels = np.random.default_rng(1).uniform(0, 1, 100).repeat(8)
    u, _, y = run(valve, lambda k, _: levels[k], 800, 0.05)
    predictor = ddmpc.MinMSEPredictor(ddmpc.Trajectory(u, y))
    controller = StochasticMPC(predictor, u_bounds=(0, 1))
    assert predictor.plant_fit.curvature.largest_gain == pytest.approx(60 / 19, rel=0.3)
    assert controller.review().disk_margin > 0.9
    true = run(valve, lambda _, y: controller.act(y, 14)[0], 300, 0.05)[1]
    assert np.abs(true[200:] - 14).max() < 0.5


def test_a_limit_far_beyond_the_log_holds_though_the_gain_grows_on_the_way():
    def plant(x, u):
        return x + np.array([(1.8 ** x[0] * x[1] - x[0]) / 12, (u - x[1]) / 4])

    levels = np.random.default_rng(1).uniform(-0.4, 0.4, 170).repeat(6)
    u, _, y = run(plant, lambda k, _: levels[k], 1000, 0.005)
    predictor, peaks = ddmpc.MinMSEPredictor(ddmpc.Trajectory(u, y)), []
    for careful in (True, False):
        controller = StochasticMPC(
            predictor, u_bounds=(-3, 3), y_bounds=(None, 1), margin_feedback=careful
        )
        with ddmpc.errors.collect_warnings():
            true = run(plant, lambda _, y, c=controller: c.act(y, 1.2)[0], 150, 0.005)[1]
        peaks.append(true.max())
        assert true[-1] > 0.95
    assert peaks[0] < 1.03 < peaks[1]
