"""Prices and limits on their way through a simulation, and the house."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import ddmpc
from benchmarks.operating_rules import Thermostat
from ddmpc.envs import House, LTIEnv

STEPS = 6
PRICE, HIGH = np.arange(10.0), np.array([9, 9, 0.5, 9, 0.5, 9, 9, 7])


class Listener:
    def reset(self, history=None):
        self.heard = []

    def act(self, y, reference=None, *, price=None, y_bounds=None):
        self.heard.append((price[:, 0], y_bounds[1][:, 0]))
        return [1.0]


def follower():
    return LTIEnv(0, 1, 1, u_bounds=(0, 1))


def test_a_price_acts_now_and_a_limit_on_the_next_sample():
    simulated, driven, rules = Listener(), Listener(), {"price": PRICE, "limits": (None, HIGH)}
    run = ddmpc.simulate(follower(), simulated, None, STEPS, **rules)
    policy = ddmpc.Policy(driven, follower(), **rules)
    policy.reset()
    for k in range(STEPS):
        policy(np.zeros(1))
        for price, high in (simulated.heard[k], driven.heard[k]):
            assert price.tolist() == PRICE[k:].tolist() and high.tolist() == HIGH[k + 1 :].tolist()
    assert run.bill == PRICE[:STEPS].sum() and run.violation_rate == pytest.approx(
        2 / STEPS, abs=0.07
    )


def test_a_controller_that_knows_no_prices_is_billed_and_compared():
    rules = {"price": PRICE, "limits": (None, HIGH)}
    controllers = {"on": lambda log: Thermostat(1), "half": lambda log: Thermostat(0.4)}
    log = ddmpc.collect(follower(), 50, 0)
    result = ddmpc.compare(
        follower(), controllers, data=log, reference=5, steps=STEPS, runs=2, **rules
    )
    on, half = ([run.rollout for run in result.runs_of(name)] for name in controllers)
    assert [run.bill for run in half] == pytest.approx([0.4 * 15] * 2)
    assert half[0].violation_rate == 0 < on[0].violation_rate


def test_the_plot_shows_each_step_s_limit_and_price():
    run = ddmpc.simulate(follower(), Listener(), None, STEPS, price=PRICE, limits=(None, HIGH))
    axes = run.plot().axes
    axes += [child for each in axes for child in each.child_axes]
    drawn = [np.asarray(line.get_ydata())[:STEPS].tolist() for each in axes for line in each.lines]
    assert HIGH[:STEPS].tolist() in drawn and PRICE[:STEPS].tolist() in drawn


@pytest.mark.parametrize(
    ("rules", "message"),
    [({"price": [1, 2]}, "6 or more"), ({"limits": 3}, "a pair"), ({"limits": (1, HIGH)}, "row 2")],
)
def test_bad_rules_are_refused(rules, message):
    with pytest.raises(ddmpc.SettingError, match=message):
        ddmpc.simulate(follower(), Listener(), None, STEPS, **rules)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_house_rewards_a_low_bill_and_comfort():
    check_env(gym.make("ddmpc.envs:House-v0").unwrapped, skip_render_check=True)
    env = House()
    warm, cold = (
        ddmpc.simulate(env, Thermostat(power), 21, 96, 0, price=env.price, limits=env.comfort)
        for power in (2.5, 0)
    )
    assert warm.violation_rate == 0 and -warm.rewards.sum() == pytest.approx(warm.bill)
    assert cold.bill == 0 and cold.rewards.sum() < warm.rewards.sum()
