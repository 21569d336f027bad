"""The core of the paper's predictors, which combine the columns of the signal matrix."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.data.excitation import check_excitation
from ddmpc.errors import DataError, SettingError
from ddmpc.identification.noise_level import estimate_noise_std, noise_floor, warn_if_noisier
from ddmpc.linalg import single_thread
from ddmpc.predictors.base import Data, Past, Predictor
from ddmpc.predictors.calibration import calibrated, residual_error_model
from ddmpc.predictors.gamma import own_copy, resolve_gamma
from ddmpc.predictors.model import LinearModel
from ddmpc.predictors.noise import NoiseModel
from ddmpc.predictors.noise.columns import ColumnNoise
from ddmpc.predictors.noise.window import WindowNoise, error_map
from ddmpc.predictors.program import Program, Solution
from ddmpc.uncertainty.error_model import ErrorModel

_SPARE_COLUMNS = 4  # beyond an exact fit, to have any residual to learn from


@dataclass(frozen=True)
class Problem:
    """All that the choice of g may depend on, apart from the query. None of it grows with M."""

    program: Program
    gamma: Array
    noise: WindowNoise


@dataclass(frozen=True)
class DirectFit:
    """A fitted model, with the problem that it solves and the Γ of its region."""

    model: LinearModel
    problem: Problem
    region_gamma: Array


class DirectPredictor(Predictor):
    """A predictor y = Y_f g. Subclasses differ only in how they choose g.

    `MinMSEPredictor` describes the arguments.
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
        return self._fitted.problem.gamma.copy()

    @abstractmethod
    def _solve(self, problem: Problem, queries: Array) -> Solution:
        """Choose g for one query, or for many with the second moment queries·queriesᵀ."""

    def _solve_shared(
        self, problem: Problem, queries: Array, shared: ColumnNoise
    ) -> tuple[Problem, Solution, Array]:
        """Choose g where columns share noise, and give the basis with g = basis·norm·z."""
        program, basis = problem.program.on(shared.columns())
        problem = replace(problem, program=program)
        return problem, self._solve(problem, queries), basis

    def model_for(self, query: Array) -> LinearModel:
        if self._linear:
            return self.model
        fitted: DirectFit = self._fitted
        with single_thread():
            solution = self._solve(fitted.problem, query[:, None])
        return replace(
            fitted.model,
            gain=solution.gain,
            bias=fitted.region_gamma @ solution.slack,
            error_model=replace(fitted.model.error_model, norm=solution.norm),
        )

    def _fit(self, matrix: SignalMatrix) -> tuple[LinearModel, DirectFit]:
        other_log = getattr(self, "data", matrix.data) is not matrix.data
        if self._noise is not None and self._noise._form == "full" and other_log:
            raise SettingError(
                "A full Σ_Y describes one log, so cannot follow an update. Fit a new predictor, "
                "or give the noise by std, covariance or autocovariance."
            )
        self._check(matrix)
        if self._learns:
            fitted = self._learn(matrix)
            return fitted.model, fitted
        floor = noise_floor(matrix)
        if self._noise is not None:
            fitted = self._fit_once(matrix, *self._noise._on(matrix, floor))
        else:
            assert self._noise_std is not None
            std = np.maximum(self._noise_std, floor)
            fitted = self._fit_once(matrix, WindowNoise.white(matrix.window, std))
        _check_noise_level(matrix, fitted)
        return fitted.model, fitted

    def _learn(self, matrix: SignalMatrix) -> DirectFit:
        noise = WindowNoise.white(matrix.window, estimate_noise_std(matrix))

        def refit(training: SignalMatrix) -> LinearModel | None:
            try:
                self._check(training)
            except DataError:
                return None
            return self._fit_once(training, noise).model

        fitted = self._fit_once(matrix, noise)
        return replace(fitted, model=calibrated(fitted.model, matrix, refit))

    def _check(self, matrix: SignalMatrix) -> None:
        window = matrix.window
        spare = window.n_outputs + _SPARE_COLUMNS if self._learns else 0
        matrix.require(window.query_size - (not self._affine) + spare)
        check_excitation(matrix, self._affine)

    def _fit_once(
        self, matrix: SignalMatrix, noise: WindowNoise, shared: ColumnNoise | None = None
    ) -> DirectFit:
        window = matrix.window
        program = Program.of(matrix, noise.std, self._affine)
        problem = Problem(program, resolve_gamma(self._gamma, program), noise)
        gamma = problem.gamma
        if self._region_gamma is not None:
            gamma = resolve_gamma(self._region_gamma, program, "region_gamma")
        # The linear model, which controllers plan with, suits queries like the log's own.
        size = window.query_size
        queries = matrix.factor[:size, :size] / np.sqrt(matrix.effective_columns)
        if shared is None:
            solution = self._solve(problem, queries)
        else:
            problem, solution, basis = self._solve_shared(problem, queries, shared)
        bias = gamma @ solution.slack
        error_model: ErrorModel
        if self._learns:
            error_model = residual_error_model(matrix, solution.gain - bias, solution.norm)
        else:
            error_model = noise.error_model(gamma, solution.norm)
        if shared is not None:
            error_model = shared.error_model(error_map(gamma), basis, error_model)
        return DirectFit(
            LinearModel(window, solution.gain, bias, error_model, noise.std), problem, gamma
        )


def refuse_shared_noise(method: str) -> SettingError:
    """The error for a method that needs Σ_g = ‖g‖²·S."""
    return SettingError(
        f"{method} needs columns that share no noise, and under this noise model they do. "
        "Pass NoiseModel(..., overlap=False) to treat them as independent."
    )


def _check_noise_level(matrix: SignalMatrix, fitted: DirectFit) -> None:
    """Warn if the outputs have more rank than the given noise explains (Lemma 1's condition)."""
    window, program = matrix.window, fitted.problem.program
    freedom = matrix.effective_columns - window.query_size
    if freedom < 10:
        return
    unexplained = matrix.factor[window.query_size :, window.query_size :] / program.future_scale
    expected = 1 + np.sum(program.scaled(program.gamma(0.0)) ** 2, axis=1)
    warn_if_noisier(matrix, np.sum(unexplained**2, axis=1) / freedom / expected)
