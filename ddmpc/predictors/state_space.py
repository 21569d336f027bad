"""A state-space model with the step response of a chained predictor."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.identification.record import observability
from ddmpc.predictors.model import LinearModel

_SETTLED, _RUNAWAY = 1e-4, 1e6  # the response is followed until its slowest mode is this large
_MAX_STEPS = 3000  # six time constants of 500 samples
_EXACT = 1e-7  # relative to the response, an error that is as good as none
_SPARSE_TIMES = 40  # past the window, where only slow modes are left


def realise(model: LinearModel, input_std: Array, output_std: Array) -> tuple[Array, ...]:
    """(A, B, C, D) of the least order that follows the step response of `model`, chained.

    A chain of predictions is not quite time-invariant: its response depends on where in the
    horizon a step falls. The mean over those places is the time-invariant response s, and the
    scatter about it is error of the predictor's own, so is the tolerance for the order.

    The method is Ho and Kalman's, on s(r + t) − s(r) = CAʳ·(I + A + ... + Aᵗ⁻¹)B. That weighs the
    slow modes more than an impulse response would, and holds for any times r and t.
    """
    window = model.window
    input_std, output_std = (np.where(std > 0, std, 1.0) for std in (input_std, output_std))
    units = output_std[:, None] / input_std
    slowest = _spectral_radius(model)
    rate = np.log(max(slowest, _SETTLED))
    steps = np.log(_RUNAWAY if rate > 0 else _SETTLED) / rate if rate else np.inf
    least = 2 * window.past + 4 if rate > 0 else 4 * window.length
    steps = max(int(min(steps, _MAX_STEPS)), least)
    responses = _step_responses(model, steps + 1) / units
    response = responses.mean(axis=0)

    dense = min(window.length + window.past, steps // 2)
    sparse = np.geomspace(dense, steps // 2, _SPARSE_TIMES).astype(int)
    times = np.union1d(np.arange(1, dense), sparse)
    checked = np.union1d(times, 2 * times)
    size = np.maximum.accumulate(np.sum(response**2, axis=2))
    scatter = np.sum(responses.var(axis=0), axis=2) + _EXACT**2 * np.maximum(size, 1)
    scatter = np.maximum(scatter, scatter[: window.length].mean(axis=0))

    def hankel(starts: np.ndarray) -> Array:
        blocks = response[starts[:, None] + times] - response[starts, None]
        return blocks.swapaxes(1, 2).reshape(len(starts) * window.n_outputs, -1)

    left, values, right = np.linalg.svd(hankel(times - 1), full_matrices=False)
    root = np.sqrt(values[values > 1e-13 * values[0]])
    left, right = left[:, : len(root)], right[: len(root)]
    a = left.T @ hankel(times) @ right.T / np.outer(root, root)
    b, c = root[:, None] * right[:, : window.n_inputs], left[: window.n_outputs] * root

    def misfit(order: int) -> float:
        if not order:
            return float(np.mean(np.sum((response - response[0]) ** 2, axis=2) / scatter))
        radius = np.abs(np.linalg.eigvals(a[:order, :order])).max()
        if radius >= (1 if slowest < 1 - 1 / steps else max(slowest, 1) * (1 + 5 / steps)):
            return np.inf
        pulses = observability(c[:, :order], a[:order, :order], steps) @ b[:order]
        errors = (response[0] + np.cumsum(pulses, axis=0))[checked - 1] - response[checked]
        return float(np.mean(np.sum(errors**2, axis=2) / scatter[checked]))

    misfits = [misfit(0)]
    while misfits[-1] > 1 and len(misfits) <= min(len(root), window.past_samples.size):
        misfits.append(misfit(len(misfits)))
    n = int(np.argmin(misfits))
    return a[:n, :n], b[:n] / input_std, output_std[:, None] * c[:, :n], response[0] * units


def _step_responses(model: LinearModel, steps: int) -> Array:
    """Shaped (place of the step in the horizon, time since the step, output, input)."""
    window = model.window
    past, horizon, inputs = window.past, window.horizon, window.n_inputs
    places = np.arange(horizon)
    stepped = np.arange(past + steps + 2 * horizon)[:, None] >= past + places
    u = (stepped[:, None, :, None] * np.eye(inputs)[:, None]).reshape(len(stepped), inputs, -1)
    y = np.zeros((len(u), window.n_outputs, u.shape[2]))
    for k in range(past, past + steps + horizon, horizon):
        queries = np.vstack([*u[k - past : k + horizon], *y[k - past : k]])
        y[k : k + horizon] = (model.gain[:, 1:] @ queries).reshape(horizon, *y.shape[1:])
    each = np.split(y[past:], horizon, axis=2)
    return np.array([each[place][place : place + steps] for place in places])


def _spectral_radius(model: LinearModel) -> float:
    """The factor by which the chain's slowest free response grows with each sample."""
    window = model.window
    size = window.past * window.n_outputs
    transition = np.vstack([np.eye(size), model.gain[:, window.past_outputs]])[-size:]
    return float(np.abs(np.linalg.eigvals(transition)).max() ** (1 / window.horizon))
