"""Rewards, binary actions, observed references, agents, and other people's evaluators."""

import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from numpy.testing import assert_allclose, assert_array_equal

import ddmpc
from ddmpc import Observed, Policy, collect, compare, simulate
from ddmpc.controllers import StochasticMPC
from ddmpc.errors import SettingError, UnsupportedError
from tests.simulation.doubles import Deadbeat, Scripted, lag


class Switched(gym.Env):
    """y⁺ = 0.5 y + action, for any action space. It refuses an action from outside that."""

    def __init__(self, space):
        self.action_space, self.size = space, int(np.prod(space.shape))
        self.observation_space = spaces.Box(-np.inf, np.inf, (self.size,), float)

    def reset(self, *, seed=None, options=None):
        self.y = np.zeros(self.size)
        return self.y, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.y = 0.5 * self.y + np.ravel(action)
        return self.y, 0.0, False, False, {}


class Dock(gym.Env):
    """Ends at y ≤ 0 with a reward of 100, or at y ≥ 2 with −100. Each step costs 1."""

    action_space, observation_space = spaces.Box(-1, 1, (1,), float), spaces.Box(-9, 9, (1,), float)

    def reset(self, *, seed=None, options=None):
        self.y = np.ones(1)
        return self.y, {}

    def step(self, u):
        self.y = self.y + u / 4
        end = int(self.y[0] <= 0) - int(self.y[0] >= 2)
        return self.y, 100.0 * end - 1, bool(end), False, {}


class Goal(gym.ObservationWrapper):
    """`lag`, with a set point in its observation that steps up by 1 at every third sample."""

    def __init__(self):
        super().__init__(lag())
        self.observation_space = spaces.Dict(y=lag().observation_space, goal=spaces.Box(0, 99))
        self.k = -1

    def observation(self, y):
        self.k += 1
        return {"y": y, "goal": np.float32([self.k // 3])}


class Recurrent:
    """Has the `predict` of Stable-Baselines3. Its state counts the steps, and is its action."""

    Q = "a table of action values, and no weight"

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic and episode_start[0] == (state is None)
        return np.array([state or 0.0]), (state or 0) + 1


@pytest.mark.parametrize(
    ("space", "off"),
    [(spaces.Discrete(2), 0), (spaces.Discrete(2, start=-1), -1), (spaces.MultiBinary((2, 1)), 0)],
)
@pytest.mark.parametrize("excitation", ["prbs", "gaussian"])
def test_binary_actions_are_inputs_of_zero_and_one(space, off, excitation):
    env = Switched(space)
    data = collect(env, 40, 0, excitation=excitation)
    assert set(data.u.ravel()) == {0, 1}
    assert_allclose(data.y[1:], 0.5 * data.y[:-1] + data.u[:-1] + off)
    assert (simulate(env, lambda y: np.full(space.shape, off + 1), steps=3).u == 1).all()


def test_a_controller_hears_that_its_input_was_made_binary():
    controller = Scripted([0.7, 0.0])
    assert simulate(Switched(spaces.Discrete(2)), controller, steps=2).u.tolist() == [[1], [0]]
    assert controller.reported == [1]


def test_dither_overrides_a_share_of_binary_actions_and_runs_have_their_minimum():
    env = Switched(spaces.Discrete(2))
    share = collect(env, 1000, 0, policy=lambda y: 0, amplitude=0.4).u.mean()
    assert share == pytest.approx(0.2, abs=4 * np.sqrt(0.16 / 1000))
    switches = np.flatnonzero(np.diff(collect(env, 200, 0, min_run=4).u[:, 0]))
    assert np.diff(switches).min() >= 4


@pytest.mark.parametrize("space", [spaces.Discrete(4, start=1), spaces.MultiDiscrete([3, 4])])
def test_the_remedy_for_other_discrete_actions_works_as_printed(space):
    with pytest.raises(UnsupportedError) as caught:
        collect(Switched(space), 5, 0)
    remedy = re.search(r"use (gym\.wrappers.*\))\. If", str(caught.value))[1]
    env = eval(remedy, {"gym": gym, "np": np, "env": Switched(space)})
    assert np.ptp(collect(env, 30, 0).u, axis=0).tolist() in ([3], [2, 3])


def test_rewards_rank_a_landing_above_a_crash():
    agents = {"crashes": lambda y: 1.0, "waits": lambda y: 0.0, "docks": lambda y: -y / y}
    result = compare(Dock, agents, data=3, steps=10, datasets=2, score="reward")
    assert not result.failures and not any(run.warnings for run in result.runs)
    rewards = {name: row.reward for name, row in result.summary.items()}
    assert list(rewards.items()) == [("docks", 96), ("waits", -10), ("crashes", -104)]
    assert result.ranking == list(rewards) and result.summary["docks"].reward_difference == 200
    assert re.search(r"docks +96\.00.*\n.*waits", str(result))
    frame = result.to_frame()
    assert frame.reward.tolist() == [-104, -104, -10, -10, 96, 96]
    assert frame.steps.tolist() == [4, 4, 10, 10, 4, 4]
    by_cost = compare(Dock, agents, data=3, steps=10, datasets=2)
    assert len(by_cost.failures) == 4 and by_cost.to_frame().reward.equals(frame.reward)
    assert "96.00" in str(by_cost) and "96.00" in by_cost.to_markdown()


def test_a_controller_that_breaks_on_some_logs_cannot_rank_first():
    logs = [collect(Dock(), n, 0) for n in (2, 3)]
    entries = {"lucky": lambda data: [Scripted([-1.0])][len(data) - 2], "waits": lambda y: 0.0}
    assert compare(Dock, entries, data=logs, steps=9, score="reward").ranking == ["waits", "lucky"]


def test_a_run_lasts_one_episode_by_default():
    run = simulate(gym.make("CartPole-v1"), lambda observation: 0, seed=0)
    assert run.reward == len(run) < 20 and f"reward={len(run)}," in repr(run)
    assert len(simulate(gym.wrappers.TimeLimit(lag(), 7), Deadbeat(), 1)) == 7
    with pytest.raises(SettingError, match="no time limit"):
        simulate(lag(), Deadbeat())


def test_the_reference_is_read_from_the_observation():
    run = simulate(Goal(), Deadbeat(), Observed("goal"), 9, outputs="y")
    assert run.reference.ravel().tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert_allclose(run.y[1:], run.reference[:-1])
    assert run.cost == pytest.approx(2)
    with pytest.raises(SettingError, match=r"reference asks for 'aim'.*keys"):
        compare(Goal, {"a": Deadbeat}, data=3, steps=3, reference=Observed("aim"), outputs="y")


def test_agents_are_rivals_as_they_are_or_built_from_the_data():
    entries = {"agent": Recurrent(), "trained": lambda data: Recurrent()}
    entries |= {"function": lambda y: 1 - 0.5 * y, "fitted": lambda data: lambda y: 1 - 0.5 * y}
    entries |= {"policy": Policy(Deadbeat(), lag(), 1), "controller": lambda data: Deadbeat()}
    result = compare(lag(), entries, data=3, reference=1, steps=3, datasets=1, runs=2)
    inputs = [run.rollout.u.ravel().tolist() for run in result.runs]
    assert inputs == [[0, 1, 2]] * 4 + [[1, 0.5, 0.5]] * 8


def test_a_predictor_is_no_agent():
    predictor = ddmpc.SubspacePredictor(collect(lag(noise_std=0.1), 60, 0), 1, 1, noise_std=0.1)
    with pytest.raises(UnsupportedError, match="deterministic"):
        simulate(lag(), predictor, steps=2)


class Counting(Deadbeat):
    """Its input is the number of its steps since the last reset, plus the output."""

    def reset(self, history=None):
        self.k = 0

    def act(self, y, reference=None):
        self.k += 1
        return self.k + y


def test_predict_keeps_a_controller_for_each_environment_of_a_batch():
    policy, y = Policy(Counting(), lag()), np.array([[0.0], [10.0]])
    starts = [[True, True], [False, False], [False, True], [True, False]]
    results = [policy.predict(y, state=None, episode_start=np.array(each)) for each in starts]
    assert [actions.tolist() for actions, _ in results] == [
        [[1], [11]],
        [[2], [12]],
        [[3], [11]],
        [[1], [12]],
    ]
    assert {state for _, state in results} == {None}


def test_predict_takes_a_batch_of_dicts_and_gives_one_of_discrete_actions():
    policy = Policy(Deadbeat(), Goal(), Observed("goal"), "y")
    batch = {"y": np.array([[2.0], [4.0]]), "goal": np.array([[5.0], [5.0]])}
    assert_array_equal(policy.predict(batch)[0], [[4], [3]])
    policy = Policy(Deadbeat(), Switched(spaces.Discrete(2)), 1)
    assert policy.predict(np.array([[0.0], [2.0], [0.0]]))[0].tolist() == [1, 0, 1]


def test_predict_counts_the_episodes_of_an_evaluator_that_never_resets():
    like_pcgym = type("make_env", (Switched,), {"__module__": "pcgym.pcgym", "N": 2})
    told = Policy(Counting(), lag(), episode_steps=2)
    for policy in (told, Policy(Counting(), like_pcgym(lag().action_space))):
        actions = [policy.predict(np.zeros(1), deterministic=True)[0] for _ in range(5)]
        assert_array_equal(actions, [[1], [2], [1], [2], [1]])


@pytest.mark.campaign
@pytest.mark.filterwarnings("ignore::ddmpc.DDMPCWarning")
def test_cartpole_is_solved_from_400_random_samples():
    def build(data):
        return StochasticMPC(ddmpc.MinMSEPredictor(data), u_bounds=(0, 1), on_off=[0])

    result = compare("CartPole-v1", {"ours": build}, data=400, reference=0, score="reward")
    assert (result.to_frame().reward >= 475).sum() >= 9
