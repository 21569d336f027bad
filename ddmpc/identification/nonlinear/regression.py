"""The next reading, regressed on the last ones, on the inputs and on fixed tanh units of both.

No linear model resembles a pendulum that swings full circle, so none is a start from which its
simulation error can be lowered. This regression is linear in its weights and has one minimum.
Sensor noise biases it, so it serves only as a start, and as a test of whether a plant is linear.
"""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.identification.nonlinear.fit import EXACT
from ddmpc.identification.nonlinear.network import Network
from ddmpc.identification.nonlinear.segments import Segments

_UNITS, _MOST_UNITS = 8, 48  # for each entry of z: fixed units need twice as many as fitted ones
_REACH = 0.35  # of a unit's slope: the units then span the products of z before any finer detail
_RIDGES = 10.0 ** np.arange(-4, 3)
_FREE = 1e-6  # the ridge on the linear part only keeps the equations regular
_JITTER = 0.15  # of an output's usual move; it shortens the moves that the log shows by 2% at most


class Regression:
    """y_k+1 ≈ W·(z, 1, tanh(V·(z, 1))), with z = (y_k ... y_k−lags+1, u_k ... u_k−lags+1).

    Args:
        data: In standardised units.
        log: Its rows that are used. Their lead must cover the delays and the lags.
        delays: The dead time of each input.

    Attributes:
        errors, linear_errors: The root mean square of each output's error on held-out groups of
            segments, with the tanh units and without.
        steps: That of each output's move in a sample.
    """

    def __init__(self, data: Trajectory, log: Segments, delays: np.ndarray, lags: int) -> None:
        self.delays, used = delays, log.mask[..., 0] > 0
        outputs = [data.y[log.rows - lag] for lag in range(lags)]
        inputs = [log.inputs(delays + lag) for lag in range(lags)]
        z = np.concatenate([*outputs, *inputs, np.ones_like(log.mask)], axis=-1)
        self.steps = np.sqrt(np.mean((log.y - outputs[0])[used] ** 2, axis=0)) + EXACT

        width = z.shape[-1]
        count = min(_UNITS * (width - 1), _MOST_UNITS)
        slopes = np.random.default_rng(0).normal(size=(count, width - 1))
        slopes *= _REACH / np.linalg.norm(slopes, axis=1, keepdims=True)
        self._inner = np.column_stack([slopes, np.linspace(-1, 1, count)])
        hidden = np.tanh(z @ self._inner.T)
        self._bells = 1 - hidden[used] ** 2

        columns = np.concatenate([z, hidden, log.y], axis=-1)
        rows = (columns[:, group][used[:, group]] for group in log.groups)
        self._grams, self._count = np.array([each.T @ each for each in rows]), log.count
        self.linear_errors = self._solved(_FREE * np.eye(width))[1]
        self.errors = self._best(np.zeros((width + count,) * 2))[1]

    def network(self) -> Network:
        """The regression on one lag, as a network whose state is y.

        Outputs such as a cosine and a sine keep to a curve, and the log says nothing of what
        happens off it. Left to chance, a simulation may run away there. So the weights are those
        for readings with a little noise σ, which to first order adds Σ_i σ_i²‖∂ŷ/∂y_i‖² to the
        squared error. A state off the curve then returns to it.
        """
        p, (count, width) = len(self.steps), self._inner.shape
        penalty = np.zeros((width + count,) * 2)
        for i, std in enumerate(_JITTER * self.steps):
            on_z = np.tile(np.eye(width)[i], (len(self._bells), 1))
            derivatives = std * np.hstack([on_z, self._bells * self._inner[:, i]])
            penalty += derivatives.T @ derivatives
        linear, outer = np.hsplit(self._best(penalty)[0], [width])
        return Network(linear, self._inner, outer, np.eye(p, p + 1), np.zeros((3, p, 0)))

    def _best(self, penalty: Array) -> tuple[Array, Array]:
        """`_solved`, with the ridge on the tanh units that is best for each output."""
        count, width = self._inner.shape
        ridges = (np.diag(np.repeat([_FREE, each], [width, count])) for each in _RIDGES)
        solved = [self._solved(penalty + ridge) for ridge in ridges]
        weights, errors = map(np.array, zip(*solved, strict=True))
        return weights[errors.argmin(axis=0), np.arange(len(self.steps))], errors.min(axis=0)

    def _solved(self, penalty: Array) -> tuple[Array, Array]:
        """W on the first columns, with the added cost tr(W·penalty·Wᵀ), and its held-out errors."""
        k, p, grams = len(penalty), len(self.steps), self._grams
        total = grams.sum(axis=0)
        training = np.concatenate([total - grams, total[None]])
        weights = np.linalg.solve(training[:, :k, :k] + penalty, training[:, :k, -p:])
        others = weights[:-1]
        change = np.sum(others * (grams[:, :k, :k] @ others - 2 * grams[:, :k, -p:]), axis=(0, 1))
        squares = (np.diag(total)[-p:] + change) / self._count
        return weights[-1].T, np.sqrt(np.maximum(squares, EXACT**2))
