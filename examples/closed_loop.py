"""The whole job: log a plant, learn a predictor, control it within a limit, and plot the run."""

import gymnasium as gym

import ddmpc
from ddmpc.controllers import StochasticMPC

env = gym.make("ddmpc.envs:FourTank-v0", noise_std=0.01)
data = ddmpc.collect(env, steps=400, seed=0)
predictor = ddmpc.MinMSEPredictor(data, past=8, horizon=30)
controller = StochasticMPC(predictor, Q=3, R=1e-4, u_bounds=(-2, 2), y_bounds=(None, 0.7))
rollout = ddmpc.simulate(env, controller, reference=[0.65, 0.77], steps=120, seed=1)
print(rollout)
rollout.plot().savefig("closed_loop.png")
