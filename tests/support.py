"""Plants, logs and the paper's formulas written naively, independent of the library's code."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.linalg
import scipy.signal

from ddmpc import MinMSEPredictor, Trajectory

# The controller of the paper's formulas alone: a finite horizon, and nothing estimated online.
PLAIN = dict.fromkeys(["disturbance_observer", "margin_feedback", "reject_outliers"], False)
PLAIN["terminal"] = None


# For tests that need inputs which can bring both outputs to a limit, as a random plant's may not.
STRONG_PLANT = (
    np.array([[0.7, 0.2, 0], [-0.2, 0.6, 0.1], [0, 0, 0.5]]),
    np.array([[0.7, 0.1], [0, 0.3], [-0.1, 0.8]]),
    np.array([[1, 0, 0.1], [0, 0.3, 1]]),
    np.zeros((2, 2)),
)


def stable_plant(rng, order=3, inputs=1, outputs=1, radius=0.8, feedthrough=False):
    """(A, B, C, D) with the given spectral radius and outputs of unit variance."""
    a = rng.normal(size=(order, order))
    a *= radius / np.abs(np.linalg.eigvals(a)).max()
    b, c = rng.normal(size=(order, inputs)), rng.normal(size=(outputs, order))
    d = rng.normal(size=(outputs, inputs)) * feedthrough
    variance = np.diag(c @ scipy.linalg.solve_discrete_lyapunov(a, b @ b.T) @ c.T + d @ d.T)
    scale = np.sqrt(variance)[:, None]
    return a, b, c / scale, d / scale


def respond(plant, u):
    return scipy.signal.dlsim((*plant, 1), u)[1]


def white_log(plant, samples, noise_std, rng):
    u = rng.normal(size=(samples, plant[1].shape[1]))
    y = respond(plant, u)
    return Trajectory(u, y + noise_std * rng.normal(size=y.shape))


def lag_predictor(gain, noise_std=0.02):
    """A predictor of y_k+1 = 0.8·y_k + 0.2·gain·u_k. It is shared, so do not update it."""
    return _lag_predictor(tuple(map(tuple, np.atleast_2d(gain))), noise_std)


@cache
def _lag_predictor(gain, noise_std):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (300, len(gain[0]))).repeat(3, axis=0)
    y = scipy.signal.lfilter([0, 0.2], [1, -0.8], u @ np.transpose(gain), axis=0)
    return MinMSEPredictor(Trajectory(u, y + noise_std * rng.normal(size=y.shape)), 6, 10)


def lag_loop(controller, gain, reference, steps, loads=None, watch=None, sense=None):
    """That plant's true outputs under control, from rest.

    `loads` add to the inputs, `watch(controller)` follows each step, and `sense(k, y)` is read.
    """
    gain, rng = np.atleast_2d(gain), np.random.default_rng(1)
    outputs = [np.zeros(len(gain))]
    for k in range(steps):
        y = outputs[-1] + 0.02 * rng.normal(size=len(gain))
        u = controller.act(sense(k, y) if sense else y, reference)
        outputs.append(0.8 * outputs[-1] + 0.2 * gain @ (u if loads is None else u + loads[k]))
        if watch:
            watch(controller)
    return np.array(outputs[1:])


@dataclass
class Query:
    arguments: tuple  # u_past, y_past, u
    truth: np.ndarray
    measured: np.ndarray


def fresh_query(plant, past, horizon, noise_std, rng):
    """A window cut from a new run of the plant."""
    u = rng.normal(size=(30 + past + horizon, plant[1].shape[1]))
    truth = respond(plant, u)[30:]
    u, y = u[30:], truth + noise_std * rng.normal(size=truth.shape)
    return Query((u[:past], y[:past], u[past:]), truth[past:], y[past:])


def signal_blocks(data, past, horizon, matrix="hankel"):
    """U, Y_p and Y_f, column by column."""
    length = past + horizon
    starts = range(0, len(data) - length + 1, 1 if matrix == "hankel" else length)
    u = np.column_stack([data.u[t : t + length].ravel() for t in starts])
    y = np.column_stack([data.y[t : t + length].ravel() for t in starts])
    return u, y[: past * data.n_outputs], y[past * data.n_outputs :]


def paper_gamma(u, y_past, y_future, penalty):
    """The paper's estimate of Γ, with its M x M matrices."""
    inverse = np.linalg.inv(penalty * np.eye(u.shape[1]) + y_past.T @ y_past)
    inner = inverse - inverse @ u.T @ np.linalg.solve(u @ inverse @ u.T, u @ inverse)
    return y_future @ inner @ y_past.T


def binomial_slack(probability, trials):
    """Three standard errors of an observed share."""
    return 3 * np.sqrt(probability * (1 - probability) / trials)
