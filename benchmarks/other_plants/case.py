"""A plant, the experiment that logs it, and the step that its controller is asked to make."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import gymnasium as gym
import numpy as np
from scipy.optimize import approx_fprime, root
from scipy.signal import lfilter

import ddmpc

EXCITATIONS = ("prbs", "uniform", "multilevel")


@dataclass(frozen=True, kw_only=True)
class Case:
    """The first m outputs of a plant with m inputs are stepped, and the very first meets a limit.

    Attributes:
        advance: (x, u, w) -> the next state, with w standard normal process noise. Each argument
            has one row per channel, and may have one column per simulation.
        output: x -> the noise-free outputs.
        guess: (x, u) near the steady state at `start`.
        start, reference: Values of the stepped outputs. The others get the steady values to match.
        limit: On the first output. It lies between its start and its reference.
        noise_std, colour, resolution: The sensors' noise, its pole, and their quantisation.
        samples, hold, amplitude: Of the log. `hold` does not apply to a multilevel input.
        feedback: If given, the log is taken under u = u0 − feedback·(y − y0), with dither.
        make_policy: Likewise, with no dither, for the function from y to u that it returns.
        make_env: Another package's environment, which then is the plant. `advance` is the model
            that the rivals are tuned on, and `start_std` the spread of its first state.
    """

    advance: Callable
    output: Callable
    guess: tuple
    start: tuple
    reference: tuple
    limit: float
    u_bounds: tuple
    noise_std: float | tuple
    amplitude: float | tuple
    hold: int
    samples: int = 1000
    steps: int = 400
    n_disturbances: int = 0
    colour: float = 0.0
    resolution: float = 0.0
    feedback: tuple | None = None
    make_policy: Callable | None = None
    make_env: Callable | None = None
    start_std: float = 0.0

    @cached_property
    def rest(self):
        """(x, u, y) at the start."""
        return self.steady(self.start)

    @property
    def target(self):
        """The best that the stepped outputs can do: the reference, or the limit in front of it."""
        return np.array([self.limit, *self.reference[1:]])

    @property
    def step(self):
        return self.target - self.start

    @property
    def y_bounds(self):
        bounds = np.repeat([[-np.inf], [np.inf]], len(self.rest[2]), axis=1)
        bounds[int(self.step[0] > 0), 0] = self.limit
        return tuple(bounds)

    def steady(self, stepped):
        """(x, u, y) of the steady state at which the stepped outputs have these values."""
        n, calm = len(self.guess[0]), np.zeros(self.n_disturbances)
        guess = np.concatenate(self.guess).astype(float)
        scale = np.where(guess == 0, 1, np.abs(guess))

        def residual(scaled):
            x, u = np.split(scaled * scale, [n])
            missed = (self.output(x)[: len(u)] - stepped) / self.step
            return np.r_[(self.advance(x, u, calm) - x) / scale[:n], missed]

        solution = root(residual, guess / scale, method="lm")
        assert np.abs(solution.fun).max() < 1e-7, f"no steady state at {stepped}"
        x, u = np.split(solution.x * scale, [n])
        return x, u, self.output(x)

    def linearised(self, x, u):
        """(A, B, the gain from the process noise, C) about this point."""
        point, ends = np.r_[x, u, np.zeros(self.n_disturbances)], [len(x), len(x) + len(u)]
        nudge = 1e-7 * np.where(np.abs(point) < 1e-6, 1, np.abs(point))
        jacobian = approx_fprime(point, lambda z: self.advance(*np.split(z, ends)), nudge)
        c = approx_fprime(x, self.output, nudge[: len(x)])
        return *np.hsplit(np.atleast_2d(jacobian), ends), np.atleast_2d(c)

    def sensor_noise(self, rng, *shape):
        """Shaped (time, ..., outputs)."""
        white = rng.normal(size=(*shape, len(self.rest[2]))) * self.noise_std
        return lfilter([np.sqrt(1 - self.colour**2)], [1, -self.colour], white, axis=0)

    def quantised(self, y):
        return np.round(y / self.resolution) * self.resolution if self.resolution else y

    def log(self, seed):
        """What `collect` records, with the seeds taking the kinds of excitation in turn."""
        (_, u0, y0), kind = self.rest, EXCITATIONS[seed % len(EXCITATIONS)]
        options = {"center": u0}
        if self.feedback is not None:
            options = {"policy": lambda y: u0 - np.atleast_2d(self.feedback) @ (y - y0)}
        if self.make_policy is not None:
            return ddmpc.collect(
                Rig(self), self.samples, seed, amplitude=0, policy=self.make_policy()
            )
        hold = 1 if kind == "multilevel" and self.feedback is None else self.hold
        return ddmpc.collect(
            Rig(self),
            self.samples,
            seed,
            excitation=kind,
            hold=hold,
            amplitude=self.amplitude,
            **options,
        )


class Rig(gym.Env):
    """The plant behind its sensors. `truth` holds the noise-free outputs."""

    def __init__(self, case):
        self._case, self._env = case, case.make_env and case.make_env()
        _, u, y = case.rest
        self.action_space = gym.spaces.Box(
            *(np.full(len(u), b) for b in case.u_bounds), dtype=float
        )
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, y.shape, float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        case, self._x = self._case, self._case.rest[0]
        self._noise = iter(case.sensor_noise(self.np_random, max(case.samples, case.steps) + 1))
        return self._read(self._env.reset(seed=seed)[0] if self._env else case.output(self._x)), {}

    def step(self, action):
        case, ended = self._case, False
        if self._env:
            y, _, ended, _, _ = self._env.step(action)
        else:
            self._x = case.advance(self._x, action, self.np_random.normal(size=case.n_disturbances))
            y = case.output(self._x)
        return self._read(y), 0.0, ended, False, {}

    def _read(self, y):
        self.truth = np.array(y[: self.observation_space.shape[0]], float)
        return self._case.quantised(self.truth + next(self._noise))


def sampled(derivative, sample_time, substeps=2):
    """`advance` for dx/dt = derivative(x, u, w), by the classical Runge-Kutta method."""
    h = sample_time / substeps

    def advance(x, u, w):
        for _ in range(substeps):
            a = np.array(derivative(x, u, w))
            b = np.array(derivative(x + h / 2 * a, u, w))
            c = np.array(derivative(x + h / 2 * b, u, w))
            d = np.array(derivative(x + h * c, u, w))
            x = x + h / 6 * (a + 2 * b + 2 * c + d)
        return x

    return advance


def delayed(advance, samples):
    """`advance` behind a dead time on its one input. The inputs in transit are the last states."""

    def later(x, u, w):
        return np.concatenate([advance(x[:-samples], x[-1:], w), u, x[-samples:-1]])

    return later
