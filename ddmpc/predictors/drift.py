"""Old samples, carried over to a plant whose gains or offsets have drifted since."""

import numpy as np
import scipy.special

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.identification.lags import regress

_DRIFT = 0.3  # the prior's width: on the log of a gain, and on an offset in standard deviations
_BY_CHANCE = 1e-3  # how often an unchanged plant is taken to have drifted
_FLOOR = 1e-4  # on the noise, relative to an output's standard deviation


def carry_over(old: Trajectory, new: Trajectory, weights: Array, past: int) -> Trajectory:
    """`old` as the plant of `new` would have logged it; unchanged unless the two disagree.

    A gain for each input and an offset for each output are chosen so that one regression of the
    next output explains both logs best. That takes little excitation of `new`, and as the
    regression leaves out the input of the same row, feedback does not bias it.
    """
    from scipy.optimize import least_squares  # slow to load

    u_mean, y_mean = old.u.mean(axis=0), old.y.mean(axis=0)
    u_std, y_std = (np.where(np.ptp(s, axis=0) > 0, s.std(axis=0), 1.0) for s in (old.u, old.y))

    def windows(data: Trajectory, weights: Array | None = None) -> SignalMatrix:
        # For a gain and an offset, the values that bridge a slow sensor's gaps will do.
        u, y, none = (data.u - u_mean) / u_std, (data.y - y_mean) / y_std, data.missing & False
        scaled = data.with_samples(u, y, data.breaks, none)
        return SignalMatrix(scaled, past, 1, weights=weights)

    before, after = windows(old), windows(new, weights)
    window, n_inputs = before.window, old.n_inputs
    used = np.delete(np.arange(window.query_size), window.future_inputs)

    def errors(rows: Array) -> Array:
        return regress(rows[:, used], rows[:, window.query_size :])[1]

    noise = np.linalg.norm(errors(before.factor.T), axis=0)
    noise = np.maximum(noise / np.sqrt(max(len(before) - len(used), 1)), _FLOOR)

    def misfit(drift: Array) -> Array:
        rows = before.factor.T.copy()
        rows[:, window.inputs] /= np.tile(np.exp(drift[:n_inputs]), window.length)
        rows[:, window.inputs.stop :] += rows[:, :1] * np.tile(drift[n_inputs:], window.length)
        return np.append(errors(np.vstack([rows, after.factor.T])) / noise, drift / _DRIFT)

    none = np.zeros(n_inputs + old.n_outputs)
    best = least_squares(misfit, none)
    if np.sum(misfit(none) ** 2) - 2 * best.cost < scipy.special.chdtri(len(none), _BY_CHANCE):
        return old
    gains, offsets = np.exp(best.x[:n_inputs]), best.x[n_inputs:] * y_std
    return old.with_samples(u_mean + (old.u - u_mean) / gains, old.y + offsets, old.breaks)
