"""Plants, logs and the paper's formulas written naively, independent of the library's code."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.signal

from ddmpc import Trajectory

# The controller of the paper's formulas alone: a finite horizon, and nothing estimated online.
PLAIN = dict.fromkeys(["disturbance_observer", "margin_feedback", "reject_outliers"], False)
PLAIN["terminal"] = None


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
