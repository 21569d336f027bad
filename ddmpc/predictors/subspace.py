"""The subspace predictor."""

from ddmpc.arguments import Array
from ddmpc.predictors.direct import DirectPredictor, PredictionProblem
from ddmpc.predictors.program import Solution


class SubspacePredictor(DirectPredictor):
    """The least-squares predictor, (12) and (13) in the paper: min ‖g‖² with δ = 0.

    Arguments as for `MinMSEPredictor`.
    """

    def _solve(self, problem: PredictionProblem, queries: Array) -> Solution:
        return problem.program.pseudo_inverse
