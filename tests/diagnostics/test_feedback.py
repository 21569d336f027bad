import numpy as np
import pytest

from benchmarks.feedback import alarm_rate
from ddmpc.diagnostics.feedback import detect_feedback
from ddmpc.diagnostics.regression import Lags
from ddmpc.envs import TASKS
from tests.support import binomial_slack


@pytest.mark.parametrize("feedthrough", [False, True])
def test_coloured_inputs_seldom_pass_for_feedback(feedthrough):
    signals = ["PRBS held for 5", "first-order, pole 0.95", "fourth-order low-pass"]
    rates = [
        alarm_rate(20, seed, samples=300, signal=signal, feedthrough=feedthrough)
        for seed, signal in enumerate(signals)
    ]
    assert np.mean(rates) <= 0.01 + binomial_slack(0.01, 60)


@pytest.mark.parametrize("law", ["proportional", "proportional, one sample late", "PI"])
def test_a_controller_is_mostly_found(law):
    assert alarm_rate(25, samples=400, law=law) >= 0.9 - binomial_slack(0.9, 25)


def test_of_the_benchmark_logs_only_the_stabilised_one_has_feedback():
    for task in TASKS.values():
        found = detect_feedback(Lags(task.collect(0))).found.any()
        assert found == (task.feedback is not None), task.name
