"""`ddmpc.learn` on other people's tasks, given only the environment, the outputs and the reference.

Each seed learns once, and is scored by the mean return of ten other episodes. The method was
developed on the first three tasks. The others need `pip install mujoco imageio box2d pcgym`. The
pcgym tasks have the settings of the scripts for its paper, and its default reward.

    python benchmarks/from_nothing.py [seeds] [first seed] [start of a task's name ...]
"""

import sys
import time
import warnings
from functools import partial

import gymnasium as gym
import numpy as np

import ddmpc
from ddmpc.errors import collect_warnings

EPISODES, PCGYM_STEPS = 10, 60


def pcgym_env(model, seconds, set_points, start, actions, observations):
    """It scales actions and observations to ±1, and has sensor noise of 5%."""
    import pcgym

    def space(sides):
        return dict(zip(("low", "high"), np.array(sides, float), strict=True))

    settings = {"model": model, "N": PCGYM_STEPS, "tsim": seconds, "SP": set_points}
    settings |= {"x0": np.array(start), "a_space": space(actions), "o_space": space(observations)}
    return ddmpc.SeedGlobals(pcgym.make_env(settings | {"noise": True, "noise_percentage": 0.05}))


def four_tank():
    levels = {"h3": np.repeat([0.5, 0.1], 30), "h4": np.repeat([0.2, 0.3], 30)}
    start = 0.141, 0.112, 0.072, 0.42, 0.5, 0.2
    return pcgym_env("four_tank", 1000, levels, start, [[0.1] * 2, [10] * 2], [[0] * 6, [0.5] * 6])


def extraction():
    start = 0.55, 0.3, 0.45, 0.25, 0.4, 0.2, 0.35, 0.15, 0.25, 0.1, 0.3
    spaces = [[5, 10], [500, 1000]], [[0] * 10 + [0.3], [1] * 10 + [0.4]]
    goal = {"X5": np.repeat([0.3, 0.4, 0.3], [15, 30, 15])}
    return pcgym_env("multistage_extraction", 60, goal, start, *spaces)


def oracle_return(env, horizon):
    """That of pcgym's nonlinear MPC, which has the true equations and state, and no noise."""
    import pcgym

    pcgym.oracle.int = lambda time: int(np.ravel(time)[0])  # 0.1.8's oracle predates NumPy 2.4
    runs = env.unwrapped.get_rollouts({}, 1, oracle=True, MPC_params={"N": horizon})[1]
    return runs["oracle"]["r"].sum()


# The samples, the outputs, and their reference.
TASKS = {
    "CartPole-v1": (400, None, 0),
    "InvertedPendulum-v5": (400, None, 0),
    "Pendulum-v1": (1000, None, [1, 0, 0]),
    "InvertedDoublePendulum-v5": (1000, [0, 1, 2, 5, 6, 7], 0),
    "Reacher-v5": (1000, [0, 1, 2, 3, 6, 7, 8, 9], 0),
    "LunarLanderContinuous-v3": (1000, slice(6), 0),
    "four_tank": (1000, [2, 3], ddmpc.Observed([4, 5])),
    "extraction": (1000, [8], ddmpc.Observed(lambda x: 0.1 * x[10] - 0.3)),
}
PCGYM = {"four_tank": four_tank, "extraction": extraction}


def trial(name, seed):
    """The mean return, and whether `learn` said that it had not learnt the plant."""
    env, (samples, outputs, reference) = PCGYM.get(name, partial(gym.make, name))(), TASKS[name]
    task = {"reference": reference, "outputs": outputs}
    with collect_warnings() as said:
        try:
            controller = ddmpc.learn(env, samples, seed=seed, progress=False, **task)
        except ddmpc.DataError as error:
            print(f"  seed {seed}: {error}")
            return -np.inf, True
        task |= {"steps": PCGYM_STEPS - 1} if name in PCGYM else {}
        seeds = range(1000 + EPISODES * seed, 1000 + EPISODES * (seed + 1))
        returns = [ddmpc.simulate(env, controller, seed=each, **task).reward for each in seeds]
    return np.mean(returns), any("plant was not learnt" in message for message in said)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, first = map(int, sys.argv[1:3] + ["5", "0"][len(sys.argv[1:3]) :])
    for name in TASKS:
        if not sys.argv[3:] or any(name.startswith(part) for part in sys.argv[3:]):
            start, seeds = time.process_time(), range(first, first + count)
            returns, said = zip(*(trial(name, seed) for seed in seeds), strict=True)
            each = ", ".join(f"{r:.4g}{'*' * s}" for r, s in zip(returns, said, strict=True))
            seconds = (time.process_time() - start) / count
            print(f"{name}: median {np.median(returns):.4g} of {each}; {seconds:.0f} s a seed")
            if name in PCGYM:
                best = max(oracle_return(PCGYM[name](), horizon) for horizon in (5, 20))
                print(f"  pcgym's oracle: {best:.4g}")
    print("* learn said that the plant was not learnt.")
