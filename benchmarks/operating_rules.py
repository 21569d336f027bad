"""Bills against a linear programme, on/off control against a thermostat, and the cost of a step.

Usage: python -m benchmarks.operating_rules [--seed 0] [--logs 3]
"""

import argparse
import copy
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.signal import lfilter

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS, House, LTIEnv


class Problem(NamedTuple):
    """A plant with prices and limits for twice the `steps`, and how to log it."""

    env: LTIEnv
    price: np.ndarray
    limits: tuple[np.ndarray, np.ndarray]
    steps: int
    experiment: dict
    options: dict = {}  # noqa: RUF012


def house():
    env = House()
    limits = tuple(side[:, None] for side in env.comfort)
    experiment = {"steps": 1500, "excitation": "multilevel", "center": 1.1}
    return Problem(env, env.price[:, None], limits, 480, experiment)


def four_rooms():
    """Hourly, with a weather forecast and one supply for all four heaters."""
    task, hour = TASKS["Building-v0"], np.arange(800)[:, None] % 24
    low = np.where((hour >= 8) & (hour < 20), [20, 20, 19, 21, -np.inf], [17] * 4 + [-np.inf])
    price = House().price[:1600:2, None] * np.ones(4)
    experiment = {"steps": 1500, "excitation": "uniform", "hold": 2}
    env, supply = task.make_env(u_bounds=(0, 12)), {"u_polytope": (np.ones((1, 4)), [30])}
    return Problem(env, price, (low, np.full_like(low, np.inf)), 240, experiment, supply)


def water_tower():
    """Hourly. A pump fills it, against a forecast demand."""
    hour = np.arange(2000) % 24
    demand = 1 + 0.5 * np.sin(np.pi * (hour - 6) / 12)
    demand += lfilter([0.1], [1, -0.8], np.random.default_rng(0).normal(size=len(hour)))
    env = LTIEnv(
        1,
        [[0.2, -0.2]],
        1,
        noise_std=0.02,
        u_bounds=(0, 2),
        initial_state=3,
        measured_disturbance=demand[:, None],
        forecast=400,
    )
    limits = np.full((800, 1), 1.0), np.full((800, 1), 5.0)
    return Problem(env, House().price[:1600:2, None], limits, 240, {"steps": 1000, "hold": 2})


PRICED = {"house": house, "four rooms": four_rooms, "water tower": water_tower}


def least_bills(problem, state, start, forecast, back_off):
    """The bill of each step from `start` on, on the true model, with these back-offs."""
    env, end, m = problem.env, len(forecast), len(problem.env.R)
    u, x = cp.Variable((end - start, m)), cp.Variable((end - start + 1, len(state)))
    y, slack = x[1:] @ env.C.T, cp.Variable((end - start, len(env.C)), nonneg=True)
    low, high = (side[start + 1 : end + 1].clip(-1e3, 1e3) for side in problem.limits)
    pushes = u @ env.B[:, :m].T + forecast[start:] @ env.B[:, m:].T
    rules = [x[0] == state, x[1:] == x[:-1] @ env.A.T + pushes]
    rules += [y >= low + back_off[:1] - slack, y <= high - back_off[1:] + slack]
    rules += [u >= env.action_space.low[None], u <= env.action_space.high[None]]
    if shared := problem.options.get("u_polytope"):
        rules += [u @ shared[0].T <= np.array([shared[1]])]
    bills = cp.sum(cp.multiply(problem.price[start:end], u), axis=1)
    cp.Problem(cp.Minimize(cp.sum(bills) + 1e3 * cp.sum(slack)), rules).solve(cp.CLARABEL)
    return bills.value


def priced_trial(problem, seed):
    """The bill over the least possible, and the rollout.

    What the run leaves in store is valued by the programme, for as many steps again.
    """
    env, steps = problem.env, problem.steps
    predictor = ddmpc.MinMSEPredictor(ddmpc.collect(env, seed=seed, **problem.experiment))
    bounds = env.action_space.low, env.action_space.high
    controller = StochasticMPC(
        predictor, Q=0, u_bounds=bounds, disturbances=env.disturbances, **problem.options
    )
    rules = {"price": problem.price, "limits": problem.limits}
    rollout = ddmpc.simulate(env, controller, None, steps, seed + 1, **rules)
    left, later = env.state, []
    for _ in range(steps):
        later.append(env.step(bounds[0])[-1]["disturbance"][0])
    env.reset(seed=seed + 1)
    for _ in range(steps):
        first = env.step(bounds[0])[-1]["disturbance"][0]
    forecast = np.vstack([rollout.disturbance, first, later[:-1]])
    back_off = np.median(rollout.margins[:, None] + rollout.back_off, axis=0)
    least = least_bills(problem, env.initial_state, 0, forecast, back_off)
    regret = (
        rollout.bill + least_bills(problem, left, steps, forecast, back_off).sum() - least.sum()
    )
    return 1 + regret / least[:steps].sum(), rollout


def room(lags=(60, 4)):
    """A radiator heats a room from 8 °C by up to 25 K. The lags are in samples."""
    a, b = (1 / lag for lag in lags)
    A, B = [[1 - a, a], [0, 1 - b]], [0, 0.25 * b]
    settings = {"noise_std": 0.05, "initial_state": 12.5, "output_disturbance": 8.0}
    return LTIEnv(A, B, [1, 0], u_bounds=(0, 100), **settings)


class Thermostat:
    """On below the reference less the hysteresis, and off above it plus that, with a least run."""

    def __init__(self, power, min_run=1, hysteresis=0.0, shift=0.0):
        self.power, self.min_run, self.hysteresis, self.shift = power, min_run, hysteresis, shift

    def reset(self, history=None):
        self.on, self.age = False, self.min_run

    def act(self, y, reference=None):
        error = y[0] - reference[0] - self.shift
        if self.age >= self.min_run and (error if self.on else -error) > self.hysteresis:
            self.on, self.age = not self.on, 0
        self.age += 1
        return [self.power * self.on]


def on_off_trial(min_run, seed, references=(17.0, 21.0, 26.0), steps=400):
    """The root-mean-square error over that of two thermostats, and the rollouts.

    Both switch at their set point. The second's is shifted to suit each reference best.
    """
    env, errors = room(), []
    log = ddmpc.collect(env, 1500, seed, on_off=[0], min_run=min_run)
    controller = StochasticMPC(
        ddmpc.MinMSEPredictor(log), u_bounds=(0, 100), on_off=[0], min_run=min_run
    )
    rollouts = []
    for reference in references:

        def error(controller, reference=reference):
            start = {"initial_state": reference - 8}
            rollouts.append(ddmpc.simulate(env, controller, reference, steps, seed, options=start))
            return np.mean((rollouts[-1].y_true[100:] - reference) ** 2)

        rivals = [error(Thermostat(100, min_run, 0, s)) for s in np.linspace(-0.8, 0.8, 17)]
        del rollouts[-17:]
        errors.append((error(controller), rivals[8], min(rivals)))
    ours, *theirs = np.mean(errors, axis=0)
    return np.sqrt(ours / theirs), rollouts


def shortest_run(u):
    """The fewest samples between two switches."""
    return np.diff(np.flatnonzero(np.diff(u))).min()


def step_times(seed):
    """The median step of the house's controller, over that of one which tracks 21 °C."""
    problem = house()
    env, rules = problem.env, {"price": problem.price, "limits": problem.limits}
    predictor = ddmpc.MinMSEPredictor(ddmpc.collect(env, seed=seed, **problem.experiment))
    common = {"u_bounds": (0, 3), "y_bounds": (20, 23), "disturbances": env.disturbances}
    cases = {
        "plain": ({}, {}),
        "a constant price": ({"Q": 0, "price": 1}, {}),
        "schedules of prices and limits": ({"Q": 0}, rules),
        "on/off, minimum run 4": ({"on_off": [0], "min_run": 4}, {}),
        "on/off, minimum run 8": ({"on_off": [0], "min_run": 8}, {}),
        "on/off, no minimum run": ({"on_off": [0]}, {}),
        "on/off, minimum run 2, and schedules": ({"Q": 0, "on_off": [0], "min_run": 2}, rules),
    }
    built = {name: StochasticMPC(predictor, **common, **case[0]) for name, case in cases.items()}
    times = {name: [] for name in cases}
    for _ in range(3):
        for name, controller in built.items():
            run = ddmpc.simulate(env, copy.deepcopy(controller), 21, 300, seed, **cases[name][1])
            times[name].append(run.step_times)
    best = {name: np.min(each, axis=0) for name, each in times.items()}
    plain = np.median(best["plain"])
    return {name: np.percentile(each, [50, 99]) / plain for name, each in best.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--logs", type=int, default=3)
    arguments = parser.parse_args()
    seeds = range(100 * arguments.seed, 100 * arguments.seed + arguments.logs)
    print("| plant | bill ÷ least | worst log | violations | relaxed |\n|---|--:|--:|--:|--:|")
    for name, problem in PRICED.items():
        ratios, runs = zip(*(priced_trial(problem(), seed) for seed in seeds), strict=True)
        rates = np.mean([(r.violation_rate, r.relaxed_steps / len(r)) for r in runs], axis=0)
        print(f"| {name} | {np.mean(ratios):.3f} | {max(ratios):.3f} |", end=" ")
        print(f"{rates[0]:.1%} | {rates[1]:.1%} |", flush=True)
    print(
        "\n| minimum run | error ÷ thermostat's | at its best | shortest run |\n|--:|--:|--:|--:|"
    )
    for min_run in (2, 4, 8):
        ratios, runs = zip(*(on_off_trial(min_run, seed) for seed in seeds), strict=True)
        shortest = min(shortest_run(run.u[:, 0]) for each in runs for run in each)
        plain, best = np.mean(ratios, axis=0)
        print(f"| {min_run} | {plain:.2f} | {best:.2f} | {shortest} |", flush=True)
    print("\n| step | median ÷ plain | 99th percentile ÷ plain median |\n|---|--:|--:|")
    for name, (median, tail) in step_times(seeds[0]).items():
        print(f"| {name} | {median:.1f} | {tail:.1f} |")


if __name__ == "__main__":
    main()
