"""The minimum mean-squared-error predictor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from ddmpc.arguments import Array, check_choice
from ddmpc.errors import SettingError
from ddmpc.predictors.base import Data, Past
from ddmpc.predictors.direct import DirectPredictor, PredictionProblem
from ddmpc.predictors.program import Solution
from ddmpc.uncertainty.noise import NoiseModel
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
        matrix: "posterior" for the windows that the fitted plant expects, which is the most
            accurate, and holds under feedback. "hankel" for the log's overlapping windows, and
            "page" for its disjoint ones, as in the paper. "auto" takes the first, unless
            `noise_std`, `noise`, `affine`, `gamma` or `region_gamma` asks for the paper's setting.
        affine: Allow for an operating point other than zero.
        gamma: How to estimate Γ: "smm", the default, "subspace" or "wasserstein"; or Γ itself,
            for instance from `gamma_from_model` or `gamma_from_data`.
        region_gamma: The Γ for the bias and the region, if it is not `gamma`.
        known: What is certain of the plant, by name or index. An (input, output) pair is 0 for no
            effect, or "+" or "-" for the sign of its gain. An output may be "integrates".

    Raises:
        DataError: The log is too short or too still, or contradicts `known`.
    """

    _has_posterior = True

    def __init__(
        self,
        data: Data,
        past: Past = "auto",
        horizon: Past = "auto",
        *,
        noise_std: ArrayLike | None = None,
        noise: NoiseModel | None = None,
        matrix: str = "auto",
        affine: bool = True,
        gamma: str | ArrayLike | None = None,
        region_gamma: str | ArrayLike | None = None,
        known: Mapping[Any, Any] | None = None,
    ) -> None:
        check_choice(matrix, ("auto", "posterior", "hankel", "page"), "matrix")
        given = {"noise": noise, "gamma": gamma, "region_gamma": region_gamma}
        raw = [name for name, value in given.items() if value is not None]
        raw += ["affine=False"] * (not affine)
        if matrix == "auto":
            matrix = "hankel" if raw or noise_std is not None else "posterior"
        if matrix == "posterior" and raw:
            raise SettingError(
                f'{raw[0]} belongs to a Hankel or Page matrix, and not to matrix="posterior".'
            )
        if matrix != "posterior" and known:
            raise SettingError(
                'known needs matrix="posterior": the windows of a log cannot be made to keep to '
                "it. Give that, and leave out noise, gamma, region_gamma and affine."
            )
        self._known = known
        super().__init__(
            data,
            past,
            horizon,
            noise_std=noise_std,
            noise=noise,
            matrix=matrix,
            affine=affine,
            gamma="smm" if gamma is None else gamma,
            region_gamma=region_gamma,
        )
        if matrix == "posterior":
            self._gamma = None  # type: ignore[assignment]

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
