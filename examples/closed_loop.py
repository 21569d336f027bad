"""The whole job: log a plant, build a controller, review it, run it within a limit, and save it."""

import gymnasium as gym

import ddmpc
from ddmpc.controllers import StochasticMPC

env = gym.make("ddmpc.envs:FourTank-v0", noise_std=0.01)
data = ddmpc.collect(env, steps=400, seed=0)
controller = StochasticMPC(ddmpc.MinMSEPredictor(data), u_bounds=(-2, 2), y_bounds=(None, 0.7))
print(controller.review())

rollout = ddmpc.simulate(env, controller, reference=[0.65, 0.77], steps=120, seed=1)
print(rollout)
print("Heading for the levels", controller.plan.target.y.round(2))
rollout.plot().savefig("closed_loop.png")
controller.save("four_tank.ddmpc")
