"""The minimum mean-squared-error predictor."""

import numpy as np

from ddmpc._arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.predictors.direct import DirectPredictor
from ddmpc.predictors.program import Program, Solution


class MinMSEPredictor(DirectPredictor):
    """The predictor of Yin, Iannelli and Smith (Algorithm 1), and the default choice.

    It minimises the expected squared error, ‖Γδ‖² + σ²(n_y·L' + tr ΓᵀΓ)‖g‖², with each output
    measured in units of its noise level.
    """

    def _solve(self, program: Program, gamma: Array, matrix: SignalMatrix) -> Solution:
        weight = program.scaled(gamma)
        return program.solve(len(weight) + float(np.sum(weight**2)), weight)
