import matplotlib.pyplot as plt
import numpy as np
import pytest

import ddmpc
from benchmarks.plants import closed_loop, draw_plant, open_loop_log, respond
from ddmpc.controllers import StochasticMPC


def fitted(family, seed, **log):
    rng = np.random.default_rng(seed)
    plant = draw_plant(family, rng)
    return plant, ddmpc.MinMSEPredictor(open_loop_log(plant, rng, **log), horizon=10), rng


@pytest.mark.parametrize("family", ["lag", "inverse response", "coupled"])
@pytest.mark.campaign
def test_it_foretells_the_loop_on_the_true_plant(family):
    plant, predictor, rng = fitted(family, 0)
    controller = StochasticMPC(predictor)
    review = controller.review()
    assert review.stable and all(review.stable_refits) and not review.findings
    assert (review.relative_error < 0.5).all() and "no fault found" in str(review)

    reference = np.eye(len(plant))[0]
    y = closed_loop(plant, controller, reference, 200, rng, noise_std=0)[0][:, 0]
    entered, stayed = np.argmax(y > 0.9), np.flatnonzero(np.abs(y - 1) > 0.02).max()
    assert entered - 1 <= review.settling_time[0] <= 2 * stayed
    controller.reset()
    u = closed_loop(plant, controller, reference, 1000, rng)[1][200:]
    np.testing.assert_allclose(review.input_noise, np.diff(u, axis=0).std(axis=0), rtol=0.35)
    figure = review.plot()
    assert len(figure.axes) == len(plant) * (len(plant) + 1)
    plt.close(figure)


@pytest.mark.campaign
def test_the_band_holds_the_true_step_response():
    inside = []
    for seed in range(12):
        plant, predictor, _ = fitted("lag", seed)
        review = StochasticMPC(predictor).review()
        true = respond(plant, np.ones((len(review.step_response), 1)))
        inside.append(
            np.mean(np.abs(review.step_response[..., 0] - true) <= review.step_band[..., 0])
        )
        assert review.step_band.max() < 0.25
    assert np.mean(inside) > 0.8


def test_it_shows_each_channels_limits():
    limits = {"u_bounds": ([0, None], [100, 3]), "y_bounds": ([-0.5, None], None)}
    lines = str(StochasticMPC(fitted("coupled", 0)[1], **limits).review()).splitlines()
    rows = {line.split()[0]: line for line in lines}
    for name, text in {"u0": "0 to 100", "u1": "up to 3", "y0": "from -0.5", "y1": "none"}.items():
        assert text in rows[name]


def test_an_unsound_design_is_found_and_warned_of_once():
    _, predictor, _ = fitted("inverse response", 0)
    with pytest.warns(ddmpc.DDMPCWarning, match='unstable.*terminal="auto"') as caught:
        review = StochasticMPC(predictor, 1, 1e-4, terminal=None).review()
    assert len(caught) == 1 and not review.stable and np.isinf(review.settling_time).all()
    assert review.findings == (str(caught[0].message),)
    plt.close(review.plot())


def test_weights_that_let_noise_shake_the_inputs_are_found():
    review = StochasticMPC(fitted("slow", 0)[1], 1, 1e-6, offset_free=True, R_move=0).review()
    assert any("Raise R_move" in finding for finding in review.findings)


def test_a_model_that_predicts_nothing_is_warned_of():
    rng = np.random.default_rng(0)
    with ddmpc.errors.collect_warnings() as said:
        for _ in range(10):
            data = ddmpc.Trajectory(rng.normal(size=600), rng.normal(size=600).cumsum())
            controller = StochasticMPC(ddmpc.MinMSEPredictor(data, 4, 10))
    assert sum("predicts nothing" in message for message in said) >= 7  # of a rate near 90%
    review = controller.review()
    assert review.relative_error > 0.8 and review.findings  # 60 separate horizons give ±0.1


def test_a_log_that_is_short_beside_the_horizon_is_reviewed_in_full():
    with ddmpc.errors.collect_warnings():
        _, predictor, _ = fitted("ringing", 0, samples=200, hold=1)
        review = StochasticMPC(ddmpc.MinMSEPredictor(predictor.data, 4, 45)).review()
    assert review.stable_refits == (True,) * 5 and np.isfinite(review.step_band).all()
    plt.close(review.plot())
