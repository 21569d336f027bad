import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import ddmpc
from ddmpc import DataError, MinMSEPredictor, storage
from ddmpc.controllers import Adaptation, StochasticMPC
from tests.support import lag_loop, lag_predictor

SAMPLE = Path(__file__).parents[1] / "format_1.ddmpc"
CASES = {
    "default": {"Q": None, "R": None},
    "no observer": {"R": None, "disturbance_observer": False},
    "finite horizon": {"Q_terminal": 30, "disturbance_observer": False, "confidence": None},
    "every limit": {"du_bounds": (-0.3, 0.4), "y_polytope": ([[1, 1]], [1.3], 2), "y_priority": 1},
    "feedforward": {"disturbances": [1], "R": None},
    "adapting": {"adapt": Adaptation(7, forgetting=0.999)},
    "cvxpy": {"solver": "cvxpy"},
    "priced": {"price": [0.1, 0.2], "u_polytope": ([[1, 1]], [1.5])},
    "on/off": {"on_off": [1], "min_run": 7, "R": None},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rig.ddmpc"


def readings(tank, controller, steps):
    """A run with a load, a lost and a wild reading, and a schedule that is given once."""
    env, rng = tank.make_env(), np.random.default_rng(0)
    y = env.reset(seed=0)[0]
    for k in range(steps):
        y = y + 0.01 * rng.normal(size=2) * (k > 10)
        y[0], y[1] = np.nan if k in (23, 24, 25) else y[0], 85 if k in (24, 25) else y[1]
        yield y
        u = controller.plan.inputs[0]
        y = env.step(np.r_[u, 0.5][:2] + 0.2 * (k > 10))[0]


def start(controller, y):
    ramp = np.linspace([0.5, 0.9], [0.7, 0.8], 60)
    if controller.price is not None:
        return controller.act(y, ramp, price=ramp, y_bounds=(None, ramp))
    return controller.act(y, ramp, disturbance=0.5 if controller.disturbances else None)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore::ddmpc.DDMPCWarning")
def test_a_run_goes_on_identically_and_saving_does_not_disturb_it(case, tank, make, path):
    saved, twin = (make(MinMSEPredictor(tank.collect(0), 6, 10), **CASES[case]) for _ in "ab")
    loaded = None
    for k, y in enumerate(readings(tank, saved, 40)):
        if k == 25:
            saved.save(path)
            loaded = StochasticMPC.load(path)
        u, unsaved = (c.act(y) if k else start(c, y) for c in (saved, twin))
        np.testing.assert_allclose(u, unsaved, atol=1e-4 if case == "cvxpy" else 1e-6)
        if loaded:
            np.testing.assert_array_equal(loaded.act(y), u)
            np.testing.assert_array_equal(loaded.plan.back_off, saved.plan.back_off)
            assert loaded.plan.set_aside == saved.plan.set_aside
    assert repr(loaded.monitor) == repr(saved.monitor) and loaded.monitor.samples == 30


def test_a_new_process_goes_on_identically_with_settings_assigned_on_the_way(tank, make, path):
    controller, later, inputs = make(R=None), [], []
    for k, y in enumerate(readings(tank, controller, 40)):
        if k == 15:
            controller.Q, controller.confidence = [1, 2], 0.9
            controller.y_bounds = None, [np.inf, 0.65]
        if k == 30:
            controller.save(path)
        inputs.append((controller.act(y) if k else start(controller, y)).tolist())
        later += [y.tolist()] * (k >= 30)
    program = (
        "from ddmpc.controllers import StochasticMPC\n"
        f"controller = StochasticMPC.load({str(path)!r})\n"
        f"print([controller.act(y).tolist() for y in {later}])"
    )
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert json.loads(output.stdout) == inputs[30:]


def test_the_documented_state_is_enough_without_the_cache(path):
    """The loop rides a limit under a load. Its filter is calm, as a loaded one is taken to be."""
    gain = [[1, 0.4], [-0.3, 1]]
    controller = StochasticMPC(lag_predictor(gain), y_bounds=(None, 1))
    y = lag_loop(controller, gain, [1.2, 0.5], 400, np.full((400, 2), 0.3))[-1]
    controller.save(path)
    u = controller.act(y)
    with storage.reading(path) as sections:
        del sections["controller"]["cache"]
    storage.write(path, sections)
    loaded = StochasticMPC.load(path)
    np.testing.assert_allclose(loaded.act(y), u, atol=0.02)
    np.testing.assert_allclose(loaded.plan.target.y, controller.plan.target.y, atol=0.005)


@pytest.mark.filterwarnings("ignore:The plant no longer matches")
def test_resuming_keeps_the_margins_and_the_schedules_and_finds_the_plant_anew():
    controller = StochasticMPC(lag_predictor(1), y_bounds=(None, 1))
    loads = np.random.default_rng(0).normal(0, 0.3, (300, 1))
    lag_loop(controller, 1, 1.2, 300, loads)
    controller.act(1, 0.4)
    margins, samples = (
        controller.plan.margins[0] + controller.plan.back_off[1],
        controller.monitor.samples,
    )
    controller.resume(ddmpc.Trajectory(np.full(60, 0.9), np.full(60, 0.4)))
    assert (
        controller.act(0.4) == pytest.approx(0.9, abs=0.02)
        and controller.monitor.samples >= samples
    )
    resumed = controller.plan.margins[0] + controller.plan.back_off[1]
    controller.reset()
    controller.act(0.4, 0.4)
    assert resumed == pytest.approx(margins, rel=0.3) and resumed > 1.5 * controller.plan.margins[0]


def test_a_controller_that_has_not_run_loads_without_a_fit(make, path, monkeypatch):
    controller = make()
    controller.save(path)
    monkeypatch.setattr(MinMSEPredictor, "_fit", None)
    loaded = StochasticMPC.load(path)
    assert loaded.plan is None and ddmpc.Predictor.load(path).horizon == controller.horizon
    np.testing.assert_array_equal(loaded.act([0.1, 0], 0.5), controller.act([0.1, 0], 0.5))


def test_the_file_of_format_1_opens():
    """y_k+1 = 0.5·y_k + u_k + 0.3, with a load that its log lacked, was riding y ≤ 1.

    Never write this file anew.
    """
    controller, y = StochasticMPC.load(SAMPLE), 0.97
    assert controller.predictor.output_names == ("level",) and controller.confidence == 0.9
    assert controller.predictor.data.sample_time == 0.5 and controller.monitor.samples >= 90
    np.testing.assert_array_equal(controller.u_bounds, [[-2], [2]])
    for _ in range(30):
        (u,) = controller.act({"level": y})
        y = 0.5 * y + u + 0.3
        assert 0.93 < y < 1


def test_the_file_of_format_2_opens():
    """y_k+1 = 0.9·y_k + 0.1·(u0 + u1), where u1 had just come on. Never write this file anew."""
    controller = StochasticMPC.load(SAMPLE.with_name("format_2.ddmpc"))
    assert (controller.on_off, controller.min_run) == ((1,), (4,))
    np.testing.assert_array_equal(controller.price, [3, 1])
    y, rows = 0.1, []
    for _ in range(60):
        u = controller.act(y)
        rows.append((*u, y := 0.9 * y + 0.1 * u.sum()))
    dear, cheap, y = np.transpose(rows)
    assert cheap[:3].all() and (dear + cheap).max() < 1.5 + 1e-9
    assert y[:10].max() < 1 and 1.2 < y[40:].min() < 1.3  # its lower limit was to rise at step 40


def test_the_file_of_format_3_opens():
    """y_k+1 = 0.8·y_k + 0.2·(u_k−1 + 0.3) was riding y ≤ 1. Never write this file anew."""
    controller = StochasticMPC.load(SAMPLE.with_name("format_3.ddmpc"))
    predictor = controller.predictor
    assert predictor.data.missing.sum() == 6 and not predictor.to_state_space().B[:, 1].any()
    prediction = predictor.predict(np.zeros((6, 2)), np.zeros(6), np.ones((8, 2)))
    assert prediction.y[-1, 0] == pytest.approx(0.7368363600113522, abs=1e-12)
    y, last = 0.9904, 0.6893
    for _ in range(30):
        y, last = 0.8 * y + 0.2 * (last + 0.3), controller.act(y)[0]
        assert 0.96 < y < 1


def test_what_is_no_saved_controller_is_refused_by_name(make, tank_predictor, path):
    with pytest.raises(TypeError, match="Cannot save extra_constraints"):
        make(extra_constraints=lambda u, y: u[0, 0] <= 1).save(path)
    assert not path.exists()
    tank_predictor.save(path)
    with pytest.raises(TypeError, match="a predictor alone"):
        StochasticMPC.load(path)


@pytest.mark.campaign
def test_any_value_gone_wrong_is_reported_or_harmless(path):
    def leaves(tree):
        for key, value in tree.items():
            yield tree, key
            if isinstance(value, dict) and "$array" not in value:
                yield from leaves(value)

    with zipfile.ZipFile(SAMPLE) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest, refused = json.loads(members.pop("ddmpc.json")), 0
    other_array = manifest["sections"]["predictor"]["model"]["gain"]
    for tree, key in list(leaves(manifest["sections"]["controller"])):
        good = tree[key]
        for tree[key] in ("text", -3, other_array):
            with zipfile.ZipFile(path, "w") as archive:
                for name, content in {"ddmpc.json": json.dumps(manifest), **members}.items():
                    archive.writestr(name, content)
            try:
                with ddmpc.errors.collect_warnings():
                    controller = StochasticMPC.load(path)
            except DataError:
                refused += 1
            else:
                assert -2 <= controller.act(0.97)[0] <= 2
        tree[key] = good
    assert refused > 100
