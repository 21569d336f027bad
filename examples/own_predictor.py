"""A predictor of your own: ridge regression, controlling the four-tank under chance constraints."""

import gymnasium as gym
import numpy as np

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.studies.conformance import check_predictor


class RidgePredictor(ddmpc.Predictor):
    """Minimises ‖outputs − queries·Kᵀ‖² + penalty·‖K‖²."""

    def __init__(self, data, past="auto", horizon="auto", *, penalty=0.1):
        self.penalty = penalty
        super().__init__(data, past, horizon)

    def estimate(self, queries, outputs):
        gram = queries.T @ queries + self.penalty * np.eye(queries.shape[1])
        return np.linalg.solve(gram, queries.T @ outputs).T


env = gym.make("ddmpc.envs:FourTank-v0", noise_std=0.01)
predictor = RidgePredictor(ddmpc.collect(env, steps=400, seed=0))
print(ddmpc.validate(predictor, ddmpc.collect(env, steps=400, seed=1)))

controller = StochasticMPC(predictor, u_bounds=(-2, 2), y_bounds=(None, 0.7))
rollout = ddmpc.simulate(env, controller, reference=[0.65, 0.77], steps=120, seed=2)
print(f"Levels {rollout.y_true[-1].round(2)}, over 0.7 in {rollout.violation_rate:.0%} of steps")

print(*check_predictor(RidgePredictor), sep="\n")
