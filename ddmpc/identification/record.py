"""The log as time series, and linear recursions along it."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.identification.frame import Frame

_LARGEST_GROWTH = 1e8  # beyond this, the square of a power has no digit left
_LONG_RUN = 400  # samples that a filter must last, however short the experiments are


class Record:
    """The scaled samples of every experiment that is at least one window long.

    Attributes:
        samples: One row (1, u, y) each.
        rows: Where they lie in the log.
        parts: The rows of each experiment.
        ends: The rows at which a window ends.
        root_weights: The root of how much each row counts, as a column.
        count: How much they count together.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame, matrix, length = frame, frame.matrix, frame.window.length
        spans = [span for span in matrix.data.spans if len(span) >= length]
        self.rows = np.concatenate(spans)
        self.samples = np.vstack([frame.samples(span) for span in spans])
        stops = np.cumsum([len(span) for span in spans])
        self.parts = [
            slice(stop - len(span), stop) for stop, span in zip(stops, spans, strict=True)
        ]
        self.longest = max(map(len, spans))
        self.ends = np.searchsorted(self.rows, matrix.starts + length - 1)
        weights = matrix.weights[np.searchsorted(self.ends[:-1], np.arange(len(self.rows)))]
        self.root_weights, self.count = np.sqrt(weights)[:, None], float(weights.sum())

    def can_run(self, transition: Array) -> bool:
        """Whether a filter with this transition matrix stays bounded over the experiments.

        Stable poles are not enough: a matrix far from normal can grow until rounding takes over.
        """
        power = transition
        for _ in range(self.longest.bit_length()):
            if not np.abs(power).max() < _LARGEST_GROWTH:
                return False
            power = power @ power
        radius = np.abs(np.linalg.eigvals(transition)).max()
        return bool(radius < 1 + 2 / max(self.longest, _LONG_RUN))


def accumulate(pushes: Array, transition: Array) -> Array:
    """Turn `pushes`, in place, into x_k = x_k−1·transition + pushes_k along the first axis.

    The odd steps obey the same recursion with the square of `transition`, so it takes only
    log₂(length) rounds of products.
    """
    if len(pushes) > 1 and np.vdot(transition, transition) > 1e-26:
        pushes[1::2] += pushes[:-1:2] @ transition
        accumulate(pushes[1::2], transition @ transition)
        pushes[2::2] += pushes[1:-1:2] @ transition
    return pushes


def observability(output: Array, transition: Array, length: int) -> Array:
    """C, CF, CF², ..., shaped (..., length, outputs, order)."""
    *batch, outputs, order = output.shape
    stack, power = output, transition
    while stack.shape[-2] < length * outputs:
        stack, power = np.concatenate([stack, stack @ power], axis=-2), power @ power
    return stack[..., : length * outputs, :].reshape(*batch, length, outputs, order)
