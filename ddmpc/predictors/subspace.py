"""The subspace predictor."""

from ddmpc._arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.predictors.direct import DirectPredictor
from ddmpc.predictors.program import Program, Solution


class SubspacePredictor(DirectPredictor):
    """The least-squares predictor: min ‖g‖² with δ = 0. Arguments as for `MinMSEPredictor`."""

    def _solve(self, program: Program, gamma: Array, matrix: SignalMatrix) -> Solution:
        return program.pseudo_inverse
