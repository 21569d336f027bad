import tracemalloc

import numpy as np
import pytest

import ddmpc
from benchmarks.coverage import simulated
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS


@pytest.mark.campaign
@pytest.mark.parametrize(
    "noise", ["process", "coloured sensor, declared", "coloured disturbance", "heavy-tailed"]
)
def test_limits_hold_whatever_the_noise(noise):
    tight, loose = np.transpose([simulated(noise, seed)[2:] for seed in range(8)])
    assert tight.mean() <= 0.05 + 2 * tight.std() / np.sqrt(len(tight))
    assert loose.mean() > 0.15


def test_a_file_written_as_measure_then_act_gives_the_same_loop_as_collect(tmp_path):
    task = TASKS["FourTank-v0"]
    env = task.make_env(noise_std=0)
    collected = ddmpc.collect(env, 300, 0)
    lines, (y, _) = ["time,level 1,level 2,pump 1,pump 2"], env.reset(seed=0)
    for k, u in enumerate(collected.u):
        lines.append(",".join(map(str, [k, *y, *u])))
        y = env.step(u)[0]
    (tmp_path / "rig.csv").write_text("\n".join(lines))
    written = ddmpc.read_log(tmp_path / "rig.csv", ["pump 1", "pump 2"], ["level 1", "level 2"])
    runs = []
    for data in (collected, written):
        predictor = ddmpc.MinMSEPredictor(data, 4, 20)
        controller = StochasticMPC(predictor, 3, 1e-4, u_bounds=(-2, 2), y_bounds=(None, 0.7))
        runs.append(ddmpc.simulate(env, controller, task.reference, 40, 1))
    np.testing.assert_allclose(runs[0].u, runs[1].u, atol=1e-6)


@pytest.mark.campaign
def test_fitting_and_validating_never_hold_the_signal_matrix():
    def peak(samples):
        data = ddmpc.Trajectory(*np.random.default_rng(0).normal(size=(2, samples)))
        tracemalloc.start()
        try:
            ddmpc.validate(ddmpc.MinMSEPredictor(data, 30, 2), data)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    bytes_per_column = 8 * 2 * 32
    assert (peak(200_000) - peak(50_000)) / 150_000 < bytes_per_column / 4
