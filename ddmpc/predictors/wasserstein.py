"""The Wasserstein predictor."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.linalg import psd_root
from ddmpc.predictors.direct import PredictionProblem
from ddmpc.predictors.exact import ExactOrApproximate
from ddmpc.predictors.program import Solution


class WassersteinPredictor(ExactOrApproximate):
    """Matches the distributions of Y_p g and y_past, (17) in the paper: min ‖δ‖² + n_y·L₀·σ²‖g‖².

    With `exact=True` it minimises the Wasserstein distance (16) itself, under white noise
    ‖δ‖² + n_y·L₀·σ²(‖g‖ − 1)². If ‖g_pinv‖ < 1, as for most queries of a long log, every g with
    δ = 0 and ‖g‖ = 1 is optimal. They differ only in the noise that they add to the prediction,
    and their mean g_pinv is used. Other arguments as for `MinMSEPredictor`.
    """

    def _solve(self, problem: PredictionProblem, queries: Array) -> Solution:
        program, noise = problem.program, problem.noise.scaled
        log, online = noise.log[noise.past], noise.online[noise.past]
        penalty = float(np.trace(log))
        if not self._exact:
            return program.solve(penalty)
        # The trace term is penalty·(‖g‖ − target)² and a constant.
        target = np.linalg.norm(psd_root(online) @ psd_root(log).T, "nuc") / penalty

        def cost(size: Array, slack: Array) -> Array:
            return slack + penalty * np.maximum(np.sqrt(size) - target, 0) ** 2

        if np.linalg.norm(program.pseudo_inverse.norm @ queries) <= target:
            return program.pseudo_inverse
        return program.solve(program.path(queries).search(cost))
