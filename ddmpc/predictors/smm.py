"""The signal matrix model."""

import numpy as np
from scipy.linalg import solve_triangular

from ddmpc.arguments import Array
from ddmpc.linalg import psd_root
from ddmpc.predictors.direct import PredictionProblem
from ddmpc.predictors.exact import ExactOrApproximate
from ddmpc.predictors.program import Program, Solution
from ddmpc.uncertainty.noise.window import WindowNoise

_SMALLEST = float(np.finfo(float).eps)  # ‖g‖² for a query of zeros
_PASSES = 50


class SMMPredictor(ExactOrApproximate):
    """The maximum-likelihood predictor, (15) in the paper: min ‖δ‖² + n_y·σ²(L'/‖g_pinv‖² + L)‖g‖².

    With `exact=True` it minimises the negative log-likelihood (14) itself,
    logdet(Σ_g + diag(Σ_yini, 0)) + δᵀ(Σ_p + Σ_yini)⁻¹δ, of which that is the expansion at g_pinv.

    Neither is linear in the query. A controller needs a linear model, and gets the one for the
    mean ‖g‖² and ‖δ‖² of the log's own windows. Other arguments as for `MinMSEPredictor`.
    """

    _linear = False

    def _solve(self, problem: PredictionProblem, queries: Array) -> Solution:
        program, window = problem.program, problem.program.window
        size = _size(program.pseudo_inverse, queries)
        if self._noise is None and not self._exact:  # (15) needs no new SVD
            return program.solve(window.n_outputs * (window.horizon / size + window.length))
        likelihood = _Likelihood(problem.noise.scaled)
        solution = program.solve(likelihood.slope(size), likelihood.weight(size))
        # Where the online noise is a multiple of the log's, the weight on δ only changes in
        # scale, and the first pass finds the global minimum.
        for _ in range(_PASSES if self._exact else 0):
            solution = likelihood.search(program, queries, solution)
            previous, size = size, _size(solution, queries)
            if likelihood.proportional or abs(size - previous) < 1e-7 * size:
                break
        return solution


class _Likelihood:
    """The two terms of the negative log-likelihood (14) as functions of s = ‖g‖², for Σ_g = s·S."""

    def __init__(self, noise: WindowNoise) -> None:
        online = psd_root(noise.online[noise.past]).T
        count = len(online)
        # In reverse order, the last block of the Cholesky factor is that of Σ_p given the future.
        given_future = np.linalg.cholesky(noise.log[::-1, ::-1])[-count:, -count:]
        shifts = np.linalg.svdvals(solve_triangular(given_future, online[::-1], lower=True)) ** 2
        self._shifts = np.pad(shifts, (0, len(noise.log) - count))
        # One basis turns Σ_p + Σ_yini into diag(s + ratios).
        whiten = np.linalg.inv(np.linalg.cholesky(noise.log[noise.past]))
        vectors, values, _ = np.linalg.svd(whiten @ online)
        self._basis, self._ratios = vectors.T @ whiten, values**2
        self.proportional = bool(np.ptp(self._ratios) <= 1e-9 * self._ratios[0])

    def logdet(self, size: Array) -> Array:
        """logdet(Σ_g + diag(Σ_yini, 0)), less a constant."""
        return np.log(np.maximum(size, _SMALLEST)[..., None] + self._shifts).sum(axis=-1)

    def slope(self, size: float) -> float:
        """The derivative of `logdet`."""
        return float(np.sum(1 / (size + self._shifts)))

    def weight(self, size: float) -> Array:
        """W with WᵀW = (Σ_p + Σ_yini)⁻¹."""
        return self._basis / np.sqrt(size + self._ratios)[:, None]

    def search(self, program: Program, queries: Array, near: Solution) -> Solution:
        """The most likely g, with the weight on δ keeping the shape that it has at `near`.

        The weight's scale follows s, so that the cost and its gradient are exact at `near`.
        """
        size = _size(near, queries)
        weight = self.weight(size)
        shares = np.sum((weight @ (near.slack / program.past_scale) @ queries) ** 2, axis=1)
        shares = shares / shares.sum() if shares.any() else np.full(len(shares), 1 / len(shares))

        def cost(sizes: Array, slack: Array) -> Array:
            scale = (size + self._ratios) / (np.asarray(sizes)[..., None] + self._ratios) @ shares
            return self.logdet(sizes) + scale * slack

        return program.solve(program.path(queries, weight).search(cost), weight)


def _size(solution: Solution, queries: Array) -> float:
    """‖g‖²."""
    return max(float(np.sum((solution.norm @ queries) ** 2)), _SMALLEST)
