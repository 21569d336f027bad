"""Plants from other packages. Each function returns its `Case`, or raises `Missing`."""

import sys
import warnings
from importlib import import_module
from importlib.util import find_spec
from unittest.mock import MagicMock

import gymnasium as gym
import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import approx_fprime

from benchmarks.other_plants.case import Case, sampled

_ENDLESS = 10_000  # both packages report their time limit as a termination


class Missing(Exception):
    """The package that holds a plant is not installed. The message says how to install it."""


def _imported(name, install, unused=()):
    """The package, with stand-ins for `unused` dependencies, which take gigabytes to install."""
    if find_spec(name) is None:
        raise Missing(f"pip install {install}")
    stand_ins = {module: MagicMock() for module in unused if module not in sys.modules}
    sys.modules.update(stand_ins)
    try:
        with warnings.catch_warnings():  # controlgym turns all warnings into errors
            return import_module(name)
    finally:
        for module in stand_ins:
            del sys.modules[module]


def pcgym_cstr():
    """An exothermic reactor: the coolant in K sets the temperature and the concentration."""
    unused = "jax", "jax.numpy", "diffrax", "do_mpc"
    pcgym = _imported("pcgym", "casadi && pip install --no-deps pcgym", unused)
    model, sample_time = pcgym.model_classes.cstr(int_method="casadi"), 0.25

    def make_env():
        env = pcgym.make_env(
            {
                "model": "cstr",
                "N": _ENDLESS,
                "tsim": _ENDLESS * sample_time,
                "SP": {"Ca": [0.85] * _ENDLESS},
                "x0": np.r_[case.rest[0], 0.85],
                "a_space": {"low": np.float32([295]), "high": np.float32([302])},
                "o_space": {"low": np.float32([0.7, 300, 0.8]), "high": np.float32([1, 350, 0.9])},
                "normalise_a": False,
                "normalise_o": False,
            }
        )
        warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
        return gym.wrappers.TransformObservation(env, lambda state: state[[1, 0]], None)

    def derivative(x, u, w):
        return model(x, np.array([u[0], 0 * u[0] + 350, 0 * u[0] + 1]))

    case = Case(
        advance=sampled(derivative, sample_time),
        output=lambda x: x[::-1],
        guess=([0.9, 322], [298.5]),
        start=(321.5,),
        reference=(327,),
        limit=326,
        u_bounds=(295, 302),
        noise_std=(0.05, 0.0005),
        amplitude=3,
        hold=4,
        make_env=make_env,
    )
    return case


def _controlgym(name, reference):
    """With the package's process noise and random start, and its exact readings, a sample late."""
    package = _imported("controlgym", "--no-deps controlgym", ["controlgym.controllers"])
    env = package.make(name)
    n, noise = env.n_state, np.sqrt(env.noise_cov) * env.B1
    return Case(
        advance=lambda x, u, w: np.concatenate(
            [env.A @ x[:n] + env.B2 @ u + noise @ w, env.C @ x[:n]]
        ),
        output=lambda x: x[n:],
        guess=(np.zeros(n + env.n_observation), np.zeros(env.n_action)),
        start=(0,) * env.n_action,
        reference=reference,
        limit=reference[0] / 1.2,
        u_bounds=(-3, 3),
        noise_std=0,
        n_disturbances=env.n_disturbance,
        amplitude=1,
        hold=5,
        steps=600,
        make_env=lambda: package.make(name, n_steps=_ENDLESS),
        start_std=np.sqrt(env.random_init_state_cov),
    )


def controlgym_psm():
    """A two-area power system: two inputs, three outputs."""
    return _controlgym("psm", (2.4, 0.6))


def controlgym_dis1():
    """Four inputs and four outputs, with a steady gain whose condition number is 58."""
    return _controlgym("dis1", (1.2, -0.75, 1.7, 1.1))


def mujoco_pendulum():
    """InvertedPendulum-v5, with exact readings, logged under LQR. It falls at 0.2 rad."""
    _imported("mujoco", "'gymnasium[mujoco]'")
    env = gym.make("InvertedPendulum-v5").unwrapped

    def advance(point):
        env.set_state(point[:2], point[2:4])
        return env.step(point[4:])[0]

    a, b = np.hsplit(approx_fprime(np.zeros(5), advance, 1e-5), [4])
    lean = advance(np.zeros(5))  # the pole's centre of mass is a little off its axis
    cost = solve_discrete_are(a, b, np.diag([1, 1, 0.01, 0.01]), 1)
    return Case(
        advance=lambda x, u, w: ((a @ x + b @ u).T + lean).T,
        output=lambda x: np.where(np.abs(x[1]) < 0.18, x, np.nan),  # a tuning must leave room
        guess=(np.zeros(4), [0]),
        start=(0,),
        reference=(0.24,),
        limit=0.2,
        u_bounds=(-3, 3),
        noise_std=0,
        feedback=tuple((b.T @ cost @ a / (1 + b.T @ cost @ b))[0]),
        amplitude=0.3,
        hold=1,
        samples=400,
        make_env=lambda: gym.make("InvertedPendulum-v5", max_episode_steps=_ENDLESS),
        start_std=0.01 / np.sqrt(3),
    )
