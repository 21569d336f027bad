"""Small controllers and environments with known behaviour."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np

from ddmpc.envs import LTIEnv


def lag(**settings):
    """y⁺ = 0.5 y + u."""
    return LTIEnv(0.5, 1, 1, **settings)


class Deadbeat:
    """Reaches the reference of `lag` in one step, and has nothing but the two required methods."""

    def __init__(self, backoff=0.0, **attributes):
        self.backoff = backoff
        vars(self).update(attributes)

    def reset(self, history=None):
        pass

    def act(self, y, reference=None):
        return reference - self.backoff - 0.5 * y


class Scripted:
    """Plays a list of inputs, holding the last, and notes all that it is told."""

    def __init__(self, inputs=(0.0,), statuses=None, **attributes):
        self.inputs, self.statuses = inputs, statuses
        self.calls, self.reported, self.histories = [], [], []
        vars(self).update(attributes)

    def reset(self, history=None):
        self.histories.append(history)
        self.step = 0

    def act(self, y, reference=None, **extra):
        self.calls.append(SimpleNamespace(y=y, reference=reference, **extra))
        if self.statuses:
            margins = np.array([[0.1 * self.step], [9.0]])
            self.plan = SimpleNamespace(status=self.statuses[self.step], margins=margins)
        self.step += 1
        return self.inputs[min(self.step, len(self.inputs)) - 1]

    def report_applied(self, u):
        self.reported.append(u)


class Awkward(gym.Env):
    """Two copies of `lag`, with the habits of other people's environments.

    It has float32 matrix-shaped actions, declares float32 observations but returns float64, reuses
    its observation array, refuses `options=`, and reports its time limit as `terminated`.
    """

    def __init__(self, length=10**9, late=False, wrap=lambda x: x, space=None):
        self.action_space = gym.spaces.Box(-1, 1, (2, 1), np.float32)
        self.observation_space = space or gym.spaces.Box(-np.inf, np.inf, (2,), np.float32)
        self.length, self.late, self.wrap = length, late, wrap
        self.x = np.zeros(2)

    def reset(self, seed=None):
        super().reset(seed=seed)
        self.x[:], self.k = self.np_random.uniform(-1, 1, 2), 0
        return self.wrap(self.x), {"disturbance": 0.3}

    def step(self, action):
        assert self.action_space.contains(action)
        assert self.k < self.length
        before = self.x.copy()
        self.x[:] = 0.5 * self.x + action.ravel()
        self.k += 1
        action[:] = 0
        return self.wrap(before if self.late else self.x), 1.0, self.k == self.length, False, {}


class Dropping(gym.ObservationWrapper):
    """Loses the measurements at the given steps."""

    def __init__(self, env, lost):
        super().__init__(env)
        self.lost, self.k = lost, -1

    def observation(self, observation):
        self.k += 1
        return observation * np.nan if self.k in self.lost else observation
