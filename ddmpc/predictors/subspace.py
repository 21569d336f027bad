"""The subspace predictor."""

from ddmpc.arguments import Array
from ddmpc.predictors.direct import DirectPredictor, Problem
from ddmpc.predictors.program import Solution


class SubspacePredictor(DirectPredictor):
    """The least-squares predictor: min ‖g‖² with δ = 0. Arguments as for `MinMSEPredictor`."""

    def _solve(self, problem: Problem, queries: Array) -> Solution:
        return problem.program.pseudo_inverse
