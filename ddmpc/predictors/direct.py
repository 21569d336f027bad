"""The core of the paper's predictors, which combine the columns of the signal matrix."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.errors import SettingError
from ddmpc.identification.noise_level import check_noise_level, estimate_noise_std, noise_floor
from ddmpc.linalg import single_thread
from ddmpc.predictors.base import Data, Past, Predictor
from ddmpc.predictors.calibration import (
    calibrated,
    check_enough_data,
    check_region,
    residual_error_model,
)
from ddmpc.predictors.gamma import own_copy, resolve_gamma
from ddmpc.predictors.model import LinearModel
from ddmpc.predictors.program import Program, Solution
from ddmpc.screening.analysis import analyse
from ddmpc.uncertainty.error_model import ErrorModel
from ddmpc.uncertainty.noise import NoiseModel
from ddmpc.uncertainty.noise.columns import ColumnNoise
from ddmpc.uncertainty.noise.window import WindowNoise
from ddmpc.uncertainty.theorem import error_covariance, error_map, error_mean


@dataclass(frozen=True)
class PredictionProblem:
    """All that the choice of g may depend on, apart from the query, and the Γ of the region.

    None of it grows with M.
    """

    program: Program
    gamma: Array
    region_gamma: Array
    noise: WindowNoise


class DirectPredictor(Predictor):
    """A predictor of the form (11): y = Y_f g, with U g = (u_past, u) and Y_p g = y_past + δ.

    Subclasses differ only in how they choose g. `MinMSEPredictor` describes the arguments.
    """

    _linear = True  # whether one matrix K gives g = Kz for every query

    def __init__(
        self,
        data: Data,
        past: Past = "auto",
        horizon: Past = "auto",
        *,
        noise_std: ArrayLike | None = None,
        noise: NoiseModel | None = None,
        matrix: str = "hankel",
        affine: bool = True,
        gamma: str | ArrayLike = "smm",
        region_gamma: str | ArrayLike | None = None,
    ) -> None:
        if noise is not None and not isinstance(noise, NoiseModel):
            raise SettingError(
                f"noise must be a NoiseModel, not {type(noise).__name__}. Give a standard "
                "deviation as noise_std, and a covariance as NoiseModel(covariance=...)."
            )
        if noise is not None and noise_std is not None:
            raise SettingError("Give noise_std or noise, not both: a NoiseModel has its own level.")
        self._noise, self._affine = noise, bool(affine)
        self._learns = noise is None and noise_std is None
        self._gamma = own_copy(gamma, "gamma")
        self._region_gamma = None
        if region_gamma is not None:
            self._region_gamma = own_copy(region_gamma, "region_gamma")
        super().__init__(data, past, horizon, noise_std=noise_std, matrix=matrix)

    @property
    def gamma(self) -> Array:
        """The Γ that `gamma` stands for, shaped (outputs x horizon, outputs x past)."""
        if self._matrix == "posterior":
            return self.model.gain[:, self.model.window.past_outputs].copy()
        return self._fitted.gamma.copy()

    def _declared_noise(self, outputs: int) -> Array | None:
        return self._noise_std if self._noise is None else self._noise.online_std(outputs)

    @abstractmethod
    def _solve(self, problem: PredictionProblem, queries: Array) -> Solution:
        """Choose g for one query, or for many with the second moment queries·queriesᵀ."""

    def _solve_shared(
        self, problem: PredictionProblem, queries: Array, shared: ColumnNoise
    ) -> tuple[PredictionProblem, Solution, Array]:
        """Choose g where columns share noise, and give the basis with g = basis·norm·z."""
        program, basis = problem.program.on(shared.columns())
        problem = replace(problem, program=program)
        return problem, self._solve(problem, queries), basis

    def model_for(self, query: Array) -> LinearModel:
        if self._linear:
            return self.model
        problem: PredictionProblem = self._fitted
        with single_thread():
            solution = self._solve(problem, query[:, None])
        return replace(
            self.model,
            gain=solution.gain,
            bias=error_mean(problem.region_gamma, solution.slack),
            error_model=replace(self.model.error_model, norm=solution.norm),
        )

    def _fit(self, matrix: SignalMatrix) -> tuple[LinearModel, PredictionProblem]:
        other_log = getattr(self, "data", matrix.data) is not matrix.data
        if other_log and self._noise is not None and "full" in self._noise.arguments:
            raise SettingError(
                "A full Σ_Y describes one log, so cannot follow an update. Fit a new predictor, "
                "or give the noise by std, covariance or autocovariance."
            )
        check_enough_data(matrix, self._learns, self._affine)
        if self._learns:
            return self._learn(matrix)
        floor = noise_floor(matrix)
        if self._noise is not None:
            model, problem = self._fit_once(matrix, *self._noise.on(matrix, floor))
        else:
            assert self._noise_std is not None
            std = np.maximum(self._noise_std, floor)
            model, problem = self._fit_once(matrix, WindowNoise.white(matrix.window, std))
        if other_log or not analyse(matrix.data).screened:
            return model, problem  # an update may well span a change of the plant
        _check_noise_level(matrix, problem.program)
        estimated = isinstance(
            self._gamma if self._region_gamma is None else self._region_gamma, str
        )
        if estimated and self._noise is not None and self._noise.coloured:
            to_error = error_map(problem.region_gamma)
            check_region(model, matrix, to_error @ problem.noise.log @ to_error.T)
        return model, problem

    def _learn(self, matrix: SignalMatrix) -> tuple[LinearModel, PredictionProblem]:
        noise = WindowNoise.white(matrix.window, estimate_noise_std(matrix))

        def refit(training: SignalMatrix) -> LinearModel:
            check_enough_data(training, affine=self._affine)
            return self._fit_once(training, noise)[0]

        model, problem = self._fit_once(matrix, noise)
        return calibrated(model, matrix, refit), problem

    def _fit_once(
        self, matrix: SignalMatrix, noise: WindowNoise, columns: ColumnNoise | None = None
    ) -> tuple[LinearModel, PredictionProblem]:
        """Algorithm 1, with the subclass's choice of g: Γ by (29), then g, then the region."""
        window = matrix.window
        program = Program.of(matrix, noise.std, self._affine)
        gamma = region_gamma = resolve_gamma(self._gamma, program)
        if self._region_gamma is not None:
            region_gamma = resolve_gamma(self._region_gamma, program, "region_gamma")
        problem = PredictionProblem(program, gamma, region_gamma, noise)
        # The linear model, which controllers plan with, suits queries like the log's own.
        size = window.query_size
        queries = matrix.factor[:size, :size] / np.sqrt(matrix.effective_columns)
        if columns is None:
            solution, shared = self._solve(problem, queries), None
        else:
            problem, solution, basis = self._solve_shared(problem, queries, columns)
            shared = columns, basis
        bias = error_mean(region_gamma, solution.slack)
        error_model: ErrorModel
        if self._learns:
            error_model = residual_error_model(matrix, solution.gain - bias, solution.norm)
        else:
            error_model = error_covariance(region_gamma, solution.norm, noise, shared)
        return LinearModel(window, solution.gain, bias, error_model, noise.std), problem


def refuse_shared_noise(method: str) -> SettingError:
    """The error for a method that needs Σ_g = ‖g‖²·S."""
    return SettingError(
        f"{method} needs columns that share no noise, and under this noise model they do. "
        "Pass NoiseModel(..., overlap=False) to treat them as independent."
    )


def _check_noise_level(matrix: SignalMatrix, program: Program) -> None:
    """Refuse outputs that have more rank than the given noise explains (Lemma 1's condition)."""
    window = matrix.window
    freedom = matrix.effective_columns - window.query_size
    if freedom < 10:
        return
    unexplained = matrix.factor[window.query_size :, window.query_size :] / program.future_scale
    expected = 1 + np.sum(program.scaled(program.gamma(0.0)) ** 2, axis=1)
    ratio = np.sum(unexplained**2, axis=1) / freedom / expected
    check_noise_level(np.sqrt(ratio.reshape(window.horizon, -1).mean(0)), matrix.data.output_names)
