"""The Wasserstein predictor."""

from ddmpc._arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.predictors.direct import DirectPredictor
from ddmpc.predictors.program import Program, Solution


class WassersteinPredictor(DirectPredictor):
    """Brings the distribution of Y_p g close to that of y_past: min ‖δ‖² + n_y·L₀·σ²‖g‖².

    Arguments as for `MinMSEPredictor`.
    """

    def _solve(self, program: Program, gamma: Array, matrix: SignalMatrix) -> Solution:
        return program.solve(program.window.n_outputs * program.window.past)
