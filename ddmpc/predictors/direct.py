"""The core of the paper's predictors, which combine the columns of the signal matrix."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ddmpc._arguments import Array, as_finite
from ddmpc.data import SignalMatrix
from ddmpc.data.excitation import check_excitation
from ddmpc.errors import DataError, warn
from ddmpc.predictors.base import Data, Predictor
from ddmpc.predictors.calibration import calibrate, residual_spread, with_radius
from ddmpc.predictors.gamma import resolve_gamma
from ddmpc.predictors.model import LinearModel
from ddmpc.predictors.noise_level import estimate_noise_std, noise_floor
from ddmpc.predictors.program import Program, Solution
from ddmpc.uncertainty.radius import GaussianRadius
from ddmpc.uncertainty.spread import NormSpread

_SPARE_COLUMNS = 4  # beyond an exact fit, to have any residual to learn from


@dataclass(frozen=True)
class DirectFit:
    """A fitted model, with the program and the Γ that it came from."""

    model: LinearModel
    program: Program
    gamma: Array


class DirectPredictor(Predictor[DirectFit]):
    """A predictor y = Y_f g. Subclasses differ only in how they choose g.

    Args:
        data: One trajectory or several.
        past: Samples in the initial window, L₀. At least the lag of the plant; more filters noise.
        horizon: Samples to predict, L'.
        noise_std: The standard deviation of white Gaussian output noise, a scalar or one per
            output, for the region of Theorem 1. With None the uncertainty is learnt from the data.
        matrix: "hankel" for overlapping windows, "page" for disjoint ones.
        affine: Allow for an operating point other than zero.
        gamma: How to estimate Γ: "smm", "subspace" or "wasserstein"; or Γ itself.
    """

    def __init__(
        self,
        data: Data,
        past: int,
        horizon: int,
        *,
        noise_std: ArrayLike | None = None,
        matrix: str = "hankel",
        affine: bool = True,
        gamma: str | ArrayLike = "smm",
    ) -> None:
        self._affine = bool(affine)
        self._gamma = gamma if isinstance(gamma, str) else as_finite(gamma, "gamma")
        super().__init__(data, past, horizon, noise_std=noise_std, matrix=matrix)

    @property
    def gamma(self) -> Array:
        """The Γ in use, shaped (outputs x horizon, outputs x past)."""
        return self._fitted.gamma.copy()

    @abstractmethod
    def _solve(self, program: Program, gamma: Array, matrix: SignalMatrix) -> Solution:
        """Choose g."""

    def _fit(self, matrix: SignalMatrix) -> DirectFit:
        self._check(matrix)
        if self._given_noise is not None:
            fitted = self._fit_once(matrix, np.maximum(self._given_noise, noise_floor(matrix)))
            _check_noise_level(matrix, fitted)
            return fitted

        noise_std = estimate_noise_std(matrix)

        def refit(training: SignalMatrix) -> LinearModel | None:
            try:
                self._check(training)
            except DataError:
                return None
            return self._fit_once(training, noise_std).model

        fitted = self._fit_once(matrix, noise_std)
        return replace(fitted, model=with_radius(fitted.model, calibrate(matrix, refit)))

    def _check(self, matrix: SignalMatrix) -> None:
        window = matrix.window
        spare = window.n_outputs + _SPARE_COLUMNS if self._given_noise is None else 0
        matrix.require(window.query_size - (not self._affine) + spare)
        check_excitation(matrix, self._affine)

    def _fit_once(self, matrix: SignalMatrix, noise_std: Array) -> DirectFit:
        program = Program(matrix.window, matrix.factor, noise_std, self._affine)
        gamma = resolve_gamma(self._gamma, program)
        solution = self._solve(program, gamma, matrix)
        bias = gamma @ solution.slack
        if self._given_noise is None:
            spread = residual_spread(matrix, solution.gain - bias, solution.norm)
        else:
            spread = white_noise_spread(program, gamma, solution.norm)
        model = LinearModel(matrix.window, solution.gain, bias, spread, noise_std)
        return DirectFit(model, program, gamma)


def white_noise_spread(program: Program, gamma: Array, norm: Array) -> NormSpread:
    """Theorem 1 for white noise and independent columns: Σ = σ²‖g‖²(I + ΓΓᵀ) + σ²ΓΓᵀ."""
    passed_on = gamma * program.past_scale.T
    initial = passed_on @ passed_on.T
    sensor = np.diag(program.future_scale.ravel() ** 2)
    return NormSpread(
        fixed=initial,
        growing=initial + sensor,
        sensor=sensor,
        norm=norm,
        radius=GaussianRadius(program.window),
    )


def _check_noise_level(matrix: SignalMatrix, fitted: DirectFit) -> None:
    """Warn if the outputs have more rank than the given noise explains (Lemma 1's condition)."""
    window, program = matrix.window, fitted.program
    freedom = matrix.effective_columns - window.query_size
    if freedom < 10:
        return
    unexplained = matrix.factor[window.query_size :, window.query_size :] / program.future_scale
    expected = 1 + np.sum(program.scaled(program.gamma(0.0)) ** 2, axis=1)
    ratio = np.sum(unexplained**2, axis=1) / freedom / expected
    excess = np.sqrt(ratio.reshape(window.horizon, -1).mean(axis=0))
    worst = int(np.argmax(excess))
    if excess[worst] > 3:
        warn(
            f"Output {matrix.data.output_names[worst]!r} is {excess[worst]:.3g} times less "
            "predictable than noise_std allows, so the regions will be too small. The plant has "
            "more noise than that, or needs a longer past. noise_std=None learns it from the data."
        )
