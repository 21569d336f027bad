"""From a fitted network to a model: the range of its log, and the noise for its filter."""

from dataclasses import replace

import numpy as np

from ddmpc.arguments import Array
from ddmpc.identification.nonlinear.fit import Fit
from ddmpc.identification.nonlinear.network import NonlinearModel

_SHARES = np.geomspace(1e-3, 30, 10)  # of the sensors' noise, that the process noise may add
_SETTLING = 8  # rows at the start of a segment, where the filter has yet to find its gain


def model_of(fit: Fit) -> NonlinearModel:
    """The model, with the process noise under which the filter's innovations are likeliest.

    That noise enters like the inputs, or in proportion to each state's usual move.
    """
    network, problem, n = fit.network, fit.problem, fit.network.order
    used = problem.log.mask[..., 0] > 0
    z, v = fit.z, network.reading(fit.states[1:][used])
    z_slopes, v_slopes = network.advance(z)[1].mean(axis=0), network.curve(v)[1].mean(axis=0)

    rough = np.sum(np.diff(fit.errors, axis=0) ** 2 * problem.log.mask[1:], axis=(0, 1))
    noise = np.diag(rough / (2 * problem.log.count) + 1e-10)
    seen = v_slopes[:, None] * network.sensor[:, :-1] / np.sqrt(np.diag(noise))[:, None]
    shapes = [np.diag(problem.steps**2), z_slopes[:, n:] @ z_slopes[:, n:].T]
    sizes = [np.trace(seen @ shape @ seen.T) / len(seen) + 1e-300 for shape in shapes]
    tried = np.array([q * a / b for a, b in zip(shapes, sizes, strict=True) for q in _SHARES])
    model = NonlinearModel(
        network, problem.delays, _range(z), _range(v), z_slopes, v_slopes, tried[:, None], noise
    )
    # From the fitted first state of a short segment, a filter would seem to need no readings.
    log = problem.log.joined()
    firsts, u = fit.firsts[np.isin(problem.log.rows[0], log.rows[0])], log.inputs(problem.delays)
    firsts = np.broadcast_to(firsts, (len(tried), *firsts.shape))
    u = np.broadcast_to(u[:, None], (len(u), len(tried), *u.shape[1:]))
    scores, used = model.filtered(firsts, model.process, u, log.y)[1], log.mask[..., 0] > 0
    used[: min(_SETTLING, len(used) // 2)] = False
    square, logarithm = scores.transpose(1, 2, 0, 3)[..., used].mean(axis=-1)
    scale = square / len(noise)
    best = np.nanargmin(len(noise) * np.log(scale) + logarithm)
    process, noise = scale[best] * tried[best], scale[best] * noise
    return replace(model, process=process, noise=noise, long_run=problem.log.are_long)


def _range(values: Array) -> Array:
    return np.array([values.min(axis=0), values.max(axis=0)])
