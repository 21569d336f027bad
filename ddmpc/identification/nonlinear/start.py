"""Where a fit starts: from a linear model, with tanh units that do nothing yet."""

import numpy as np
import scipy.linalg

from ddmpc.arguments import Array
from ddmpc.identification.nonlinear.fit import Fit
from ddmpc.identification.nonlinear.network import Network
from ddmpc.identification.state_space import StateSpace

_UNITS = 4  # for each input or output, whichever are more, and as many again
_REACH = 0.7  # of a unit's slope: it then bends over the whole of a standardised log
_POLE = 0.8  # of a new state; the fit moves it
_CURVE = np.array([[0.0, 0, 0], [1, 1, 1], [-1, 0, 1]])


def straight(model: StateSpace) -> Network:
    """This model, as a network with no units."""
    n = len(model.A)
    return _linear(np.c_[model.A, model.B, model.offset[:n]], np.c_[model.C, model.offset[n:]])


def with_another_state(network: Network) -> Network:
    """This linear network with one more state, a lag of the inputs that reaches no output yet."""
    linear = np.pad(network.linear, ((1, 0), (1, 0)))
    linear[0, 0], linear[0, 1 + network.order : -1] = _POLE, 1 - _POLE
    return _linear(linear, np.pad(network.sensor, ((0, 0), (1, 0))))


def straightened(fit: Fit) -> Network:
    """The linear model with this fit's mean slopes."""
    network, z = fit.network, fit.z
    (x, slopes), (y, gains) = (
        network.advance(z),
        network.curve(network.reading(z[:, : network.order])),
    )
    slopes, seen = slopes.mean(axis=0), gains.mean(axis=0)[:, None] * network.sensor[:, :-1]
    offsets = (x - z @ slopes.T).mean(axis=0), (y - z[:, : network.order] @ seen.T).mean(axis=0)
    return _linear(np.c_[slopes, offsets[0]], np.c_[seen, offsets[1]])


def _linear(linear: Array, sensor: Array) -> Network:
    n, width = linear.shape
    return Network(
        linear, np.zeros((0, width)), np.zeros((n, 0)), sensor, np.zeros((3, len(sensor), 0))
    )


def with_units(linear: Fit, seed: int) -> tuple[Network, Array, Array]:
    """The same model, in states that have unit spread and uncorrelated moves.

    Returns:
        The network, the usual move of each state, and the segments' first states.
    """
    network, used = linear.network, linear.problem.log.mask[..., 0] > 0
    n, m, p = network.order, len(linear.problem.delays), len(network.sensor)
    states, moves = linear.states[1:][used], np.diff(linear.states, axis=0)[used]
    mean, spread = states.mean(axis=0), np.atleast_2d(np.cov(states.T))
    spread += 1e-9 * np.trace(spread) * np.eye(n)
    squares, basis = scipy.linalg.eigh(moves.T @ moves / len(moves), spread)
    back = np.column_stack([np.linalg.inv(basis.T), mean])
    A, B, offset = np.hsplit(network.linear, [n, -1])
    step = np.hstack([A @ back[:, :n], B, offset + (A @ mean - mean)[:, None]])

    count = _UNITS * (1 + max(m, p))
    inner = np.random.default_rng(seed).normal(size=(count, n + m))
    inner *= _REACH / np.linalg.norm(inner, axis=1, keepdims=True)
    start = Network(
        basis.T @ step,
        np.column_stack([inner, np.linspace(-1, 1, count)]),
        np.zeros((n, count)),
        network.sensor @ np.vstack([back, np.eye(n + 1)[-1]]),
        _CURVE[:, None].repeat(p, axis=1),
    )
    return start, np.sqrt(np.abs(squares)), (linear.firsts - mean) @ basis
