"""The signal matrix model."""

from dataclasses import replace

import numpy as np

from ddmpc._arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.predictors.direct import DirectPredictor
from ddmpc.predictors.model import LinearModel
from ddmpc.predictors.program import Program, Solution


class SMMPredictor(DirectPredictor):
    """The maximum-likelihood predictor: min ‖δ‖² + n_y·σ²(L'/‖g_pinv‖² + L)‖g‖².

    λ depends on the query. A controller needs a linear model, and gets the one for the mean
    ‖g_pinv‖² of the log's own windows. Arguments as for `MinMSEPredictor`.
    """

    def _solve(self, program: Program, gamma: Array, matrix: SignalMatrix) -> Solution:
        return _solve_for(program, matrix.window.query_size / matrix.effective_columns)

    def _model_for(self, query: Array) -> LinearModel:
        fitted = self._fitted
        g = fitted.program.pseudo_inverse.norm @ query
        solution = _solve_for(fitted.program, float(g @ g))
        return replace(
            fitted.model,
            gain=solution.gain,
            bias=fitted.gamma @ solution.slack,
            spread=replace(fitted.model.spread, norm=solution.norm),
        )


def _solve_for(program: Program, squared_norm: float) -> Solution:
    window = program.window
    squared_norm = max(squared_norm, float(np.finfo(float).eps))
    return program.solve(window.n_outputs * (window.horizon / squared_norm + window.length))
