"""The least-squares ARX model, which the tests on a log and the choice of a window all use."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.identification.lags import Lags, regress

_DIVERGED = 1e9  # standard deviations


class Autoregression:
    """Each output from the samples before it, in the standardised units of `lags`.

    It is consistent under feedback, unless `feedthrough` is wrong.

    Args:
        feedthrough: Whether an input may act on the outputs of its own row.

    Attributes:
        weights: Shaped (lag, channel, output), with the inputs first among the channels.
        offset: The constant term of each output.
        error_root: A few rows with the same Gram matrix as the `residuals`.
        freedom: How many more rows there are than independent regressors.
    """

    def __init__(self, lags: Lags, feedthrough: bool) -> None:
        self.lags, inputs, outputs = lags, lags.data.n_inputs, lags.data.n_outputs
        u, y = lags.columns
        u = u[int(not feedthrough) :]
        causes = np.concatenate([[0], u.ravel(), y[1:].ravel()])
        solution, self.error_root, rank = regress(lags.root[:, causes], lags.root[:, y[0]])
        self.freedom = max(len(lags) - rank, 1)
        self.offset, (on_u, on_y) = solution[0], np.split(solution[1:], [u.size])
        self.weights = np.zeros((lags.order + 1, inputs + outputs, outputs))
        self.weights[-len(u) :, :inputs] = on_u.reshape(-1, inputs, outputs)
        self.weights[1:, inputs:] = on_y.reshape(-1, outputs, outputs)

    @property
    def residuals(self) -> Array:
        """The one-step errors, shaped (row, output)."""
        lags = self.lags
        on_u, on_y = np.split(self.weights, [lags.data.n_inputs], axis=1)
        return lags.y[:, 0] - self.offset - np.tensordot(lags.u, on_u) - np.tensordot(lags.y, on_y)

    def predict(self, samples: Array, row: int) -> Array:
        """The outputs of one row of `samples`, from its inputs and the rows before."""
        window = samples[row - self.lags.order : row + 1][::-1]
        return self.offset + window.ravel() @ self.weights.reshape(window.size, -1)

    def filtered(self, samples: Array) -> Array:
        """The weights applied along `samples`, for every row that has `order` others before it."""
        order, count = self.lags.order, len(samples)
        terms = (samples[order - lag : count - lag] @ w for lag, w in enumerate(self.weights))
        return sum(terms, np.zeros(1))

    def step_response(self, steps: int) -> Array:
        """Shaped (step, output, input). It ends early if it diverges."""
        inputs, outputs = self.lags.data.n_inputs, self.lags.data.n_outputs
        drive = np.cumsum(self.weights[:, :inputs], axis=0)
        recursion = self.weights[1:, inputs:].reshape(-1, outputs).T
        memory, response = np.zeros((recursion.shape[1], inputs)), []
        for k in range(steps):
            response.append(drive[min(k, self.lags.order)].T + recursion @ memory)
            memory = np.vstack([response[-1], memory[:-outputs]])
            if np.abs(response[-1]).max() > _DIVERGED:
                break
        return np.array(response)


def rise_time(response: Array, share: float, growth: float = np.inf) -> int | None:
    """Samples until the slowest output has covered this `share` of its step response.

    Args:
        response: Shaped (step, output, input), with the inputs in comparable units.
        growth: The result is None if an output still grows by this factor over the second half.
    """
    size = np.maximum.accumulate(np.linalg.norm(response, axis=2))
    if (size[-1] / growth > size[len(size) // 2]).any():
        return None
    return int(np.argmax(size >= share * size[-1], axis=0).max())
