"""Each finding of the review against the loop on the true plant: its cause, and its remedy."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from benchmarks.other_plants import PLANTS
from benchmarks.other_plants.case import Rig
from benchmarks.other_plants.large_steps import RAMP, curved
from benchmarks.other_plants.trial import default_trial
from ddmpc.controllers import Adaptation, StochasticMPC
from ddmpc.errors import collect_warnings

UPPER = "upper", "y0"
WINDOW = 4, 10  # enough for one lag
slow = partial(pytest.param, marks=pytest.mark.campaign)


def said(review, words):
    return [finding for finding in review.findings if words in finding]


def reviewed(log, *window, **options):
    with collect_warnings():
        return StochasticMPC(ddmpc.MinMSEPredictor(log, *window), **options).review()


def lag_log(gain, pole=0.9, levels=(-1, 1), noise=0.02, samples=600, seed=0):
    """Of y_k+1 = pole·y_k + gain·u_k."""
    rng, gain = np.random.default_rng(seed), np.atleast_2d(gain)
    u = rng.uniform(*levels, (samples // 6, gain.shape[1])).repeat(6, axis=0)
    y = lfilter([0, 1], [1, -pole], u @ gain.T, axis=0)
    return ddmpc.Trajectory(u, y + rng.normal(0, noise, y.shape))


def resting_inputs(controller, gain, pole, reference):
    y = np.zeros(len(reference))
    for _ in range(150):
        u = controller.act(y, reference)
        y = pole * y + np.atleast_2d(gain) @ u
    np.testing.assert_allclose(y, reference, atol=0.05)
    return u


@pytest.mark.parametrize(
    ("gain", "pole", "reference", "least"),
    [
        ([0.01, -0.02], 0.9, [1], [10, 0]),
        slow([0.002, -0.002], 1.0, [1], [0, 0]),
        slow([[0.01, -0.01, 0], [0.002, -0.002, 0.01]], 0.9, [-1, 3], [0, 10, 32]),
    ],
    ids=["heater and cooler", "fill and drain", "two rooms"],
)
def test_inputs_that_fight_are_named_and_the_remedy_parts_them(gain, pole, reference, least):
    predictor = ddmpc.MinMSEPredictor(lag_log(gain, pole, (0, 100)), *WINDOW)
    default = StochasticMPC(predictor, u_bounds=(0, 100))
    (finding,) = said(default.review(), "against each other")
    assert finding.startswith("'u0' and 'u1' will") and f"={[0.0] * len(least)}" in finding
    assert (resting_inputs(default, gain, pole, reference) - least)[:2].min() > 15

    mended = StochasticMPC(predictor, u_bounds=(0, 100), u_reference=0)
    u = resting_inputs(mended, gain, pole, reference)
    np.testing.assert_allclose(mended.plan.target.u, least, atol=2)
    np.testing.assert_allclose(u, least, atol=2 if pole < 1 else 10)  # a level's plan stops short
    assert not mended.review().findings


@pytest.mark.parametrize(
    ("gain", "levels", "options"),
    [
        slow([0.01, 0.02], (0, 100), {}),
        ([0.002, 0.002, 0.02], (0, 100), {}),
        slow([0.01, -0.02], (-50, 50), {}),
        slow([0.01, -0.02], (0, 100), {"u_reference": 40}),
        slow([[0.01, -0.02], [0.01, 0.01]], (0, 100), {}),
    ],
    ids=["two heaters", "three heaters", "both about zero", "asked for", "none spare"],
)
def test_inputs_that_do_not_fight_or_are_meant_to_draw_no_finding(gain, levels, options):
    assert not reviewed(lag_log(gain, levels=levels), *WINDOW, u_bounds=levels, **options).findings


def test_damage_that_an_update_brought_is_reported_even_after_loading(tmp_path):
    log = lag_log(0.1)
    y = log.y.copy()
    y[200:260] = y[200]
    with pytest.warns(ddmpc.DDMPCWarning, match="frozen"):
        predictor = ddmpc.MinMSEPredictor(ddmpc.Trajectory(log.u, y), *WINDOW)
    assert not StochasticMPC(predictor).review().findings  # the first fit left it out
    predictor.update(ddmpc.Trajectory(log.u, y))
    StochasticMPC(predictor).save(tmp_path / "saved")
    review = StochasticMPC.load(tmp_path / "saved").review()
    assert "frozen" in review.findings[0] and "needs attention" in str(review)


@pytest.mark.parametrize("pieces_first", [False, slow(True)])
def test_a_part_of_the_log_in_pieces_costs_no_refit(pieces_first):
    log = lag_log(0.1, samples=900)
    breaks = np.arange(5, 401, 5) + (0 if pieces_first else 495)
    review = reviewed(ddmpc.Trajectory(log.u, log.y, breaks=breaks), *WINDOW)
    assert review.stable_refits == (True,) * 5 and not review.findings


def test_an_input_that_moved_only_briefly_has_the_wider_error_bar():
    log = lag_log([0.1, 0.1])
    u = log.u * np.where(np.arange(600)[:, None] < 80, 1, [1, 0])
    y = lfilter([0, 0.1], [1, -0.9], u.sum(axis=1)) + np.random.default_rng(1).normal(0, 0.02, 600)
    review = StochasticMPC(ddmpc.MinMSEPredictor(ddmpc.Trajectory(u, y), 4, 8)).review()
    assert (np.abs(review.gains - 1) < 2 * review.gain_band).all()
    assert review.gain_band[0, 0] < review.gain_band[0, 1] < 0.3


@pytest.mark.parametrize(
    ("gain", "words"),
    [
        ([0.1, 0], "effect of 'u1'"),
        slow([[0.1, 0.1], [0.05, 0.05]], "combination of 'u0' and 'u1'"),
    ],
)
def test_a_gain_of_zero_has_no_sign(gain, words):
    found = [said(reviewed(lag_log(gain, seed=seed), *WINDOW), words) for seed in range(4)]
    assert sum(map(len, found)) >= 3  # of a rate near 90%


@pytest.mark.parametrize(
    ("gain", "pole"), [slow([0.1, 0.02], 0.9), slow([[0.1, 0], [0, 0.1]], 0.9), (0.1, 1.0)]
)
def test_a_weak_gain_an_absent_coupling_and_an_integrator_have_known_signs(gain, pole):
    assert not reviewed(lag_log(gain, pole)).findings


@pytest.mark.campaign
def test_a_thermostat_hides_the_slow_response_until_its_set_point_is_stepped():
    case = PLANTS["room_with_thermostat"]()
    assert sum(bool(said(reviewed(case.log(seed)), "slow response")) for seed in range(3)) >= 2

    set_points = iter(np.repeat([18, 23, 16, 21, 25, 18, 24, 17, 22, 19], 300))

    def stepped(y):
        return [100.0 * (y[0] < next(set_points))]

    log = ddmpc.collect(Rig(replace(case, samples=3000)), 3000, 0, amplitude=0, policy=stepped)
    assert not said(reviewed(log), "slow response")


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (replace(curved("linear", 0), noise_std=0.2, amplitude=2), "sensor is noisy"),
        slow(replace(curved("linear", 0), noise_std=0.06, amplitude=2, samples=150), "excitation"),
    ],
    ids=["noise", "short log"],
)
def test_a_wide_margin_is_foretold_with_its_cause(case, cause):
    trial = default_trial(case, seed=0)
    review = trial.controller.review()
    (finding,) = said(review, "will stay about")
    assert cause in finding and "nonlinearity" not in finding
    assert 0.5 < review.margins[UPPER] / case.step[0] / trial.scores[0] < 1.5


@pytest.mark.campaign
def test_under_a_drifting_load_the_review_gives_the_first_margin_and_says_that_it_grows():
    case = PLANTS["drum_level"]()
    trial = default_trial(case, seed=0)
    review = trial.controller.review()
    (finding,) = said(review, "will stay about")
    assert "back off further" in finding and "nonlinearity" not in finding
    plan = trial.controller.plan
    assert review.margins[UPPER] == pytest.approx(plan.margins[-1, 0], rel=0.2)
    assert plan.back_off[1, 0] > 0 and review.margins[UPPER] < trial.scores[0] * case.step[0]


@pytest.mark.campaign
def test_a_bare_collect_on_a_nonlinear_plant_is_told_to_use_less_amplitude():
    case = PLANTS["gas_blender"]()
    limits = {"u_bounds": case.u_bounds, "y_bounds": case.y_bounds}
    bare, fitting = (
        reviewed(log, **limits) for log in (ddmpc.collect(Rig(case), 1000, 0), case.log(1))
    )
    assert said(bare, "less amplitude")
    assert list(fitting.findings) == said(fitting, "The plant is nonlinear")
    assert bare.margins[UPPER] > 3 * fitting.margins[UPPER]


@pytest.mark.campaign
def test_a_log_that_noise_drowns_is_found():
    case = replace(curved("linear", 1), amplitude=0.03)
    assert said(reviewed(case.log(1)), "too little excitation")
    assert not reviewed(replace(case, amplitude=0.3).log(1)).findings


@pytest.mark.parametrize(
    ("case", "seed"),
    [(curved("valve", 1), 1), slow(curved("sensor", 2), 2), slow(PLANTS["ph"](), 2)],
    ids=["valve", "sensor", "ph"],
)
def test_a_curved_plant_hardly_overshoots_a_limit_and_the_review_foretells_that(case, seed):
    trial = default_trial(case := replace(case, steps=150), seed)
    review = trial.controller.review()
    assert trial.overshoot < 0.05
    assert default_trial(case, seed, ramp=RAMP).overshoot < 0.02
    if not said(review, "may overshoot"):
        assert review.overshoots[UPPER] / case.step[0] < 0.05


@pytest.mark.campaign
def test_a_lower_limit_in_other_units_gets_the_same_verdict():
    log = curved("sensor", 2).log(2)
    plain = reviewed(log, u_bounds=(-3, 3), y_bounds=(None, 1))
    other = ddmpc.Trajectory(1e-3 * log.u + 1, 300 - 1e4 * log.y)
    other = reviewed(other, u_bounds=(0.997, 1.003), y_bounds=(300 - 1e4, None))
    for figure in ("margins", "overshoots"):
        expected = 1e4 * getattr(plain, figure)[UPPER]
        assert getattr(other, figure)["lower", "y0"] == pytest.approx(expected, rel=0.02)
    assert [each.code for each in plain.findings] == [each.code for each in other.findings]


@pytest.mark.campaign
def test_two_levels_are_said_to_leave_the_actuator_untested():
    case = curved("linear", 0)
    binary, uniform = (reviewed(case.log(seed), y_bounds=case.y_bounds) for seed in (0, 1))
    assert "Two levels of 'u0'" in str(binary) and "Two levels" not in str(uniform)
    assert not binary.findings and not uniform.findings


@pytest.mark.parametrize(
    "options",
    [
        slow({"disturbances": [1]}),
        slow({"terminal": None, "confidence": None}),
        slow({"R": 1e-3, "disturbance_observer": False}),
        slow({"y_polytope": ([[1, 1]], [1]), "du_bounds": (-0.2, 0.2), "scope": "horizon"}),
        {"adapt": Adaptation(every=20)},
        slow({"Q": [1, 0], "y_bounds": ([-1, -1], [1e3, 1])}),
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_sound_design_passes_and_its_running_loop_is_left_alone(options):
    predictor = ddmpc.MinMSEPredictor(lag_log([[0.1, 0.03], [-0.02, 0.1]], noise=0.01), 6, 10)
    controller = StochasticMPC(predictor, **{"y_bounds": (None, 1), "u_bounds": (-2, 2)} | options)
    given = {"disturbance": 0.1} if "disturbances" in options else {}
    controller.act([0, 0], 0.5, **given)
    twin, model, review = copy.deepcopy(controller), predictor.model, controller.review()
    assert not review.findings and max(review.overshoots.values()) < 0.05
    assert predictor.model is model
    u, expected = (each.act([0.1, 0.1], **given) for each in (controller, twin))
    np.testing.assert_allclose(u, expected, atol=1e-5)


@pytest.mark.parametrize("name", ["u_bounds", "y_bounds"])
@pytest.mark.parametrize("pairs", [[(-1, 1), (900, 1100)], [(-3, 3), (997, 1003)]])
def test_one_pair_of_bounds_for_each_of_two_channels_is_refused(name, pairs):
    log = lag_log(np.eye(2) / 10)
    unit = 1 if pairs[1][0] == 997 else 100
    log = ddmpc.Trajectory(*(signal * [1, unit] + [0, 1000] for signal in (log.u, log.y)))
    predictor, meant = ddmpc.MinMSEPredictor(log, *WINDOW), tuple(np.transpose(pairs) * 1.0)
    with pytest.raises(ddmpc.SettingError, match="one pair for each channel") as caught:
        StochasticMPC(predictor, **{name: pairs})
    assert str(tuple(side.tolist() for side in meant)) in str(caught.value)
    controller = StochasticMPC(predictor, **{name: meant})
    with pytest.raises(ddmpc.SettingError, match="one pair for each channel"):
        setattr(controller, name, pairs)
    names = log.input_names if name == "u_bounds" else log.output_names
    setattr(controller, name, [dict(zip(names, side, strict=True)) for side in pairs])
    assert np.array_equal(getattr(controller, name), pairs)


def test_a_margin_that_is_mostly_ripple_is_put_down_to_that_alone():
    log = lag_log(0.1, noise=0.05)
    review = reviewed(log, *WINDOW, u_bounds=(-1, 1), y_bounds=(None, 0.9), on_off=[0], min_run=8)
    (finding,) = said(review, "will stay about")
    assert "ripple" in finding and "sensor" not in finding
