"""The minimum mean-squared-error predictor."""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from ddmpc.arguments import Array
from ddmpc.predictors.direct import DirectPredictor, PredictionProblem
from ddmpc.predictors.program import Solution
from ddmpc.uncertainty.noise.columns import ColumnNoise, divide
from ddmpc.uncertainty.noise.window import WindowNoise
from ddmpc.uncertainty.theorem import error_map


class MinMSEPredictor(DirectPredictor):
    """The predictor of Yin, Iannelli and Smith (Algorithm 1), and the default choice.

    It minimises the expected squared error, ‖Γδ‖² + tr(P Σ_g Pᵀ) with P = [−Γ I]: equation (30) of
    the paper, with each output measured in units of its noise level. Under white noise the trace
    is σ²(n_y·L' + tr ΓᵀΓ)‖g‖², which gives (32).

    Args:
        data: One trajectory or several.
        past: Samples in the initial window, L₀. At least the lag of the plant; more filters noise.
            "auto" chooses it from the data.
        horizon: Samples to predict, L'.
        noise_std: The standard deviation of white Gaussian output noise, a scalar or one per
            output, for the region of Theorem 1 with columns taken to be independent.
        noise: Any other Gaussian output noise, as a `NoiseModel`. With neither this nor
            `noise_std`, the uncertainty is learnt from the data.
        matrix: "hankel" for overlapping windows, "page" for disjoint ones.
        affine: Allow for an operating point other than zero.
        gamma: How to estimate Γ: "smm", "subspace" or "wasserstein"; or Γ itself, for instance
            from `gamma_from_model` or `gamma_from_data`.
        region_gamma: The Γ for the bias and the region, if it is not `gamma`.
    """

    def _solve(self, problem: PredictionProblem, queries: Array) -> Solution:
        """(32): the unified program with W = Γ and λ = λ_MSE."""
        weight = problem.program.scaled(problem.gamma)
        return problem.program.solve(mse_penalty(weight, problem.noise.scaled), weight)

    def _solve_shared(
        self, problem: PredictionProblem, queries: Array, shared: ColumnNoise
    ) -> tuple[PredictionProblem, Solution, Array]:
        """(30). Its trace is ‖Rᵀg‖², so h = Rᵀg solves (18), with W = Γ and λ = 1, on Z·R⁻ᵀ."""
        root = shared.cholesky(error_map(problem.gamma) / problem.program.future_scale)
        program, basis = problem.program.on(divide(root, shared.columns()))
        solution = program.solve(1.0, program.scaled(problem.gamma))
        basis, change = qr(divide(root, basis, transposed=True), mode="economic")
        return problem, replace(solution, norm=change @ solution.norm), basis


def mse_penalty(gamma: Array, noise: WindowNoise) -> float:
    """λ_MSE of (32), the factor of ‖g‖² in tr(P Σ_g Pᵀ) for independent columns."""
    to_error = error_map(gamma)
    return float(np.sum(to_error @ noise.log * to_error))
