"""The Shell heavy-oil fractionator, from a three-day step test, against a DMC fitted to that test.

The plant, its limits, its gain errors and its five cases are those of the Shell standard control
problem (Prett and Morari, The Shell Process Control Workshop, 1987). The top draw, the side draw
and the bottoms reflux duty hold the top and side end points at zero against steps of the
intermediate and upper reflux duties. The bottoms reflux temperature has only a limit. The problem's
other aims, to make the most steam and to ride out a failed analyser, are left out.

The sample time, the step test and the sensor noise are ours. The error is the integral of the two
noise-free end points' absolute values, in minutes. The DMC has the one tuning of its grid with the
least error over all the runs, which it is scored on too.

Usage: python -m benchmarks.fractionator [--logs 3] [--seed 0] [--measured 1]
"""

import argparse
import warnings
from itertools import product

import daqp
import numpy as np
from scipy.linalg import block_diag, toeplitz

import ddmpc
from benchmarks.plants import Simulator, respond
from ddmpc.controllers import StochasticMPC

# Each path is (GAIN + ε·GAIN_ERROR)·exp(−DEAD_TIME·s) / (LAG·s + 1), in minutes, with one ε for
# each column. The rows are the three outputs, and the columns the three inputs and the two duties.
GAIN = np.array(
    [[4.05, 1.77, 5.88, 1.20, 1.44], [5.39, 5.72, 6.90, 1.52, 1.83], [4.38, 4.42, 7.20, 1.14, 1.26]]
)
GAIN_ERROR = np.array(
    [[2.11, 0.39, 0.59, 0.12, 0.16], [3.29, 0.57, 0.89, 0.13, 0.13], [3.11, 0.73, 1.33, 0.18, 0.18]]
)
LAG = np.array([[50, 60, 50, 45, 40], [50, 60, 40, 25, 20], [33, 44, 19, 27, 32]])
DEAD_TIME = np.array([[27, 28, 27, 27, 27], [18, 14, 15, 15, 15], [20, 22, 0, 0, 0]])
CASES = (  # ε, and the steps of the intermediate and the upper reflux duty
    ((0, 0, 0, 0, 0), (0.5, 0.5)),
    ((-1, -1, -1, 1, 1), (-0.5, -0.5)),
    ((1, -1, 1, 1, 1), (-0.5, -0.5)),
    ((1, 1, 1, 1, 1), (0.5, -0.5)),
    ((-1, 1, 0, 0, 0), (-0.5, -0.5)),
)
SAMPLE_TIME = 4  # minutes
U_MAX, DU_MAX = 0.5, 0.05 * SAMPLE_TIME
Y_LOW, Y_HIGH = np.array([-0.5, -np.inf, -0.5]), np.array([0.5, np.inf, np.inf])
WEIGHTS = np.array([1.0, 1.0, 0.0])
NOISE_STD = 0.005
STEPS, ONSET = 160, 10  # the samples of a run, and those before the duties step


def fractionator(errors=0):
    """The transfer functions behind a zero-order hold, exact for dead times between samples."""

    def path(gain, lag, dead_time):
        whole, part = divmod(dead_time, SAMPLE_TIME)
        pole, early = np.exp(-SAMPLE_TIME / lag), np.exp((part - SAMPLE_TIME) / lag)
        return gain * np.r_[np.zeros(whole + 1), 1 - early, early - pole], [1, -pole]

    gains = GAIN + GAIN_ERROR * errors
    return [list(map(path, *row)) for row in zip(gains, LAG, DEAD_TIME, strict=True)]


def step_test(rng, measured):
    """Three days on the nominal plant. Each input and measured duty moves 12 to 16 times.

    The levels lie 0.02 to 0.05 from zero, on alternate sides. A duty that is not measured rests.
    """
    samples = 3 * 24 * 60 // SAMPLE_TIME
    u = np.zeros((samples, 5))
    for column in u.T[: 3 + measured]:
        moves, sign = rng.integers(12, 17), rng.choice([-1, 1])
        ends = np.cumsum(rng.uniform(1, 4, moves + 1))
        for index, start in enumerate(samples * ends[:-1] / ends[-1]):
            column[int(start) :] = sign * (-1) ** index * rng.uniform(0.02, 0.05)
    y = respond(fractionator(), u)
    return u[:, : 3 + measured], y + NOISE_STD * rng.normal(size=y.shape)


def step_responses(u, y, ridge, taps=70):
    """Shaped (samples since the step, outputs, inputs), by least squares on a log from rest.

    The penalty is that of a prior under which each impulse response is smooth and decays: taps i
    and j have the covariance 0.9^max(i, j) / ridge, in units of the noise's variance.
    """
    lagged = np.hstack([toeplitz(np.r_[0, column[:-1]], np.zeros(taps)) for column in u.T])
    prior = 0.9 ** np.maximum.outer(*[np.arange(taps)] * 2)
    penalty = block_diag(*[ridge * np.linalg.inv(prior)] * len(u.T))
    impulses = np.linalg.solve(lagged.T @ lagged + penalty, lagged.T @ y).reshape(-1, taps, 3)
    return np.pad(impulses.transpose(1, 2, 0).cumsum(axis=0), ((1, 0), (0, 0), (0, 0)))


class DMC:
    """Quadratic dynamic matrix control, with a bias update, feedforward and soft output limits.

    The unknowns are the moves, and one slack for each output.
    """

    RIDGES, MOVE_WEIGHTS = (3e-3, 0.01, 0.03, 0.1), (0.3, 1, 3, 10)
    HORIZON, MOVES, SLACK_WEIGHT = 50, 10, 1e3

    def __init__(self, responses, move_weight):
        ahead = np.subtract.outer(np.arange(1, self.HORIZON + 1), np.arange(self.MOVES))
        dynamic = responses[ahead.clip(0), :, :3].swapaxes(1, 2).reshape(3 * self.HORIZON, -1)
        moves, slack = np.eye(3 * self.MOVES), np.tile(np.eye(3), (self.HORIZON, 1))
        self._responses, self._gradient = responses, dynamic.T * np.tile(WEIGHTS, self.HORIZON)
        self._hessian = block_diag(
            self._gradient @ dynamic + move_weight * moves, self.SLACK_WEIGHT * np.eye(3)
        )
        levels = np.pad(np.kron(np.tri(self.MOVES), np.eye(3)), ((0, 0), (0, 3)))
        self._rows = np.block([[levels], [dynamic, slack], [dynamic, -slack]])
        self.reset()

    def reset(self):
        self._free = np.zeros(self._responses.shape[:2])  # the outputs from now on, with no move
        self._u, self._duties = np.zeros(3), 0.0

    def act(self, y, duties):
        self._free += self._responses[..., 3:] @ (duties - self._duties)
        free = self._free[1 : self.HORIZON + 1] + y - self._free[0]
        rate, never = np.full(3 * self.MOVES, DU_MAX), np.full(free.size, np.inf)
        u = np.tile(self._u, self.MOVES)
        upper = np.r_[rate, U_MAX - u, never, (Y_HIGH - free).ravel()]
        lower = np.r_[-rate, -U_MAX - u, (Y_LOW - free).ravel(), -never]
        gradient = np.r_[self._gradient @ free.ravel(), np.zeros(3)]
        plan, _, flag, _ = daqp.solve(self._hessian, gradient, self._rows, upper, lower)
        assert flag == 1, f"the DMC's QP ended with flag {flag}"
        self._free += self._responses[..., :3] @ plan[:3]
        self._free = np.vstack([self._free[1:], self._free[-1]])
        self._u, self._duties = self._u + plan[:3], duties
        return self._u


class Default:
    """`StochasticMPC`, given the limits and which outputs count."""

    def __init__(self, u, y):
        self.controller = StochasticMPC(
            ddmpc.MinMSEPredictor(ddmpc.Trajectory(u, y)),
            Q=WEIGHTS,
            u_bounds=(-U_MAX, U_MAX),
            du_bounds=(-DU_MAX, DU_MAX),
            y_bounds=(Y_LOW, Y_HIGH),
            disturbances=list(range(3, len(u.T))),
        )
        self.reset = self.controller.reset

    def act(self, y, duties):
        return self.controller.act(y, 0, disturbance=duties if len(duties) else None)


def run(controller, case, measured, seed):
    """The noise-free outputs of one case. They are infinite if the controller gives up."""
    (errors, steps), rng = CASES[case], np.random.default_rng([seed, case])
    simulator, outputs = Simulator(fractionator(errors), STEPS), []
    controller.reset()
    for k in range(STEPS):
        duties = np.multiply(steps, k >= ONSET)
        outputs.append(simulator.y)
        try:
            u = controller.act(simulator.y + NOISE_STD * rng.normal(size=3), duties[:measured])
        except ddmpc.ControlError:
            return np.full((STEPS, 3), np.inf)
        simulator.step(np.r_[u, duties])
    return np.array(outputs)


def scores(controllers, measured):
    """The errors, and the furthest beyond a limit, each shaped (logs, cases)."""
    y = np.array(
        [[run(c, i, measured, seed) for i in range(len(CASES))] for seed, c in controllers.items()]
    )
    beyond = np.fmax(y - Y_HIGH, Y_LOW - y).max(axis=(2, 3))
    return SAMPLE_TIME * np.abs(y[..., :2]).sum(axis=(2, 3)), beyond.clip(0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="of the first log")
    parser.add_argument(
        "--measured",
        type=int,
        choices=range(3),
        default=1,
        help="how many duties are measured: none, the intermediate one, or both",
    )
    arguments = parser.parse_args()
    seeds, measured = range(arguments.seed, arguments.seed + arguments.logs), arguments.measured
    logs, grid = {seed: step_test(np.random.default_rng(seed), measured) for seed in seeds}, {}
    for ridge, weight in product(DMC.RIDGES, DMC.MOVE_WEIGHTS):
        rivals = {seed: DMC(step_responses(*log, ridge), weight) for seed, log in logs.items()}
        grid[ridge, weight] = scores(rivals, measured)
    best = min(grid, key=lambda tuning: grid[tuning][0].mean())
    with warnings.catch_warnings(action="ignore"):
        ours = scores({seed: Default(*log) for seed, log in logs.items()}, measured)
    print("| case | error | DMC's | ratio | runs over a limit | DMC's | furthest over | DMC's |")
    print("|---|" + "--:|" * 7)
    for label, cases in [*((i + 1, i) for i in range(len(CASES))), ("all", slice(None))]:
        (error, over), (rival, rival_over) = np.array([ours, grid[best]])[..., cases]
        print(
            f"| {label} | {error.mean():.1f} | {rival.mean():.1f} | "
            f"{error.mean() / rival.mean():.2f} | {np.sum(over > 0)} of {over.size} | "
            f"{np.sum(rival_over > 0)} | {over.max():.3f} | {rival_over.max():.3f} |"
        )
    print(f"\nThe DMC has a ridge of {best[0]:g} and a move weight of {best[1]:g}.")


if __name__ == "__main__":
    main()
