"""Where a fit starts: from a linear model, with tanh units that do nothing yet."""

import numpy as np
import scipy.linalg

from ddmpc.arguments import Array
from ddmpc.identification.nonlinear.fit import Fit
from ddmpc.identification.nonlinear.network import Network
from ddmpc.identification.state_space import StateSpace

_UNITS = 4  # for each input or output, whichever are more, and as many again
_REACH = 0.7  # of a unit's slope: it then bends over the whole of a standardised log
_CURVE = np.array([[0.0, 0, 0], [1, 1, 1], [-1, 0, 1]])


def straight(model: StateSpace) -> Network:
    """This model, as a network with no units."""
    (n, m), p = model.B.shape, len(model.C)
    return Network(
        np.column_stack([model.A, model.B, model.offset[:n]]),
        np.zeros((0, n + m + 1)),
        np.zeros((n, 0)),
        np.column_stack([model.C, model.offset[n:]]),
        np.zeros((3, p, 0)),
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
