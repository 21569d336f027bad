"""The C step works in deviations from the log's means, so that float32 keeps its digits."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.export.precision import Precision


class Origin:
    """What is subtracted from each of the step's vectors. Their constant 1 stays.

    Attributes:
        inputs, outputs: The log's means, rounded so that C subtracts them exactly.
        rest, estimate, given, target: For (1, u, y), z, `Instance.given` and `Aim.values`.
    """

    def __init__(self, design: Design, precision: Precision) -> None:
        scales, times = design.dynamics.scales, len(design.signals.times)
        self.inputs = u = precision.cast(scales.input_mean).astype(float)
        self.outputs = y = precision.cast(scales.output_mean).astype(float)
        self.rest = np.r_[0, u, y]
        self.estimate = np.r_[0, design.estimator.at_rest[1:] @ np.r_[1, u, y]]
        known = np.r_[self.estimate, np.tile(u[design.measured], times), np.tile(y, times)]
        known = np.r_[known, u[design.chosen]]
        self.given = np.pad(known, (0, design.problem.from_given.shape[1] - len(known)))
        self.target = np.r_[u[design.chosen], y, y]


def shifted(matrix: Array, argument: Array, result: Array | float = 0.0) -> Array:
    """The same map between deviations from these origins. Its first column acts on a constant 1."""
    return np.column_stack([matrix[:, 0] + matrix @ argument - result, matrix[:, 1:]])
