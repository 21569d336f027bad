"""The predictor with the least worst-case error over a finite set of models."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array
from ddmpc.errors import SettingError, warn
from ddmpc.linalg import triangular
from ddmpc.predictors.base import Data, Past
from ddmpc.predictors.direct import DirectPredictor, PredictionProblem, refuse_shared_noise
from ddmpc.predictors.gamma import own_copy, resolve_gamma
from ddmpc.predictors.min_mse import mse_penalty
from ddmpc.predictors.program import Solution
from ddmpc.uncertainty.noise import NoiseModel
from ddmpc.uncertainty.noise.columns import ColumnNoise


class MinimaxPredictor(DirectPredictor):
    """Minimises the largest of the mean squared errors (31) that several Γ's give.

    Each is ‖Γδ‖² + tr(P Σ_g Pᵀ) + tr(Γ Σ_yini Γᵀ), with each output in units of its noise level.
    The solution is not linear in the query. A controller needs a linear model, and gets the one
    with the least worst-case error on average over the log's own windows.

    Args:
        gammas: The candidates, each given as `gamma` is to `MinMSEPredictor`.
        region_gamma: The Γ for the bias and the region.

    Other arguments as for `MinMSEPredictor`.
    """

    _linear = False

    def __init__(
        self,
        data: Data,
        past: Past = "auto",
        horizon: Past = "auto",
        *,
        gammas: Iterable[str | ArrayLike],
        noise_std: ArrayLike | None = None,
        noise: NoiseModel | None = None,
        matrix: str = "hankel",
        affine: bool = True,
        region_gamma: str | ArrayLike = "smm",
    ) -> None:
        listed = isinstance(gammas, Iterable) and not isinstance(gammas, str)
        self._gammas = [own_copy(gamma, "Each of gammas") for gamma in gammas] if listed else []
        if not self._gammas:
            raise SettingError(f"gammas must be a list of one Γ or more, not {gammas!r}.")
        super().__init__(
            data,
            past,
            horizon,
            noise_std=noise_std,
            noise=noise,
            matrix=matrix,
            affine=affine,
            region_gamma=region_gamma,
        )

    @property
    def gamma(self) -> Array:
        """The Γ of the region."""
        return self._fitted.region_gamma.copy()

    def _solve(self, problem: PredictionProblem, queries: Array) -> Solution:
        from scipy.optimize import minimize  # slow to load

        # The dual: mix the errors with the shares that make the least mixed error largest. For
        # given shares that is the usual program, and the errors are the gradient.
        program, noise = problem.program, problem.noise.scaled
        gammas = np.array(
            [program.scaled(resolve_gamma(g, program, "Each of gammas")) for g in self._gammas]
        )
        penalties = np.array([mse_penalty(gamma, noise) for gamma in gammas])
        constants = np.sum(gammas @ noise.online[noise.past] * gammas, axis=(1, 2))

        def respond(shares: Array) -> tuple[Solution, Array]:
            shares = np.maximum(shares, 0)
            weight = triangular(np.vstack(np.sqrt(shares)[:, None, None] * gammas))
            solution = program.solve(shares @ penalties, weight)
            slack = solution.slack @ queries / program.past_scale
            size = np.sum((solution.norm @ queries) ** 2)
            biases = np.sum((gammas @ slack) ** 2, axis=(1, 2))
            return solution, biases + penalties * size + constants

        shares = np.full(len(gammas), 1 / len(gammas))
        unit = respond(shares)[1].max() or 1.0

        def loss(shares: Array) -> tuple[float, Array]:
            errors = respond(shares)[1] / unit
            return -float(shares @ errors), -errors

        shares = minimize(
            loss,
            shares,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(shares),
            constraints={"type": "eq", "fun": lambda s: s.sum() - 1, "jac": np.ones_like},
            options={"ftol": 1e-15, "maxiter": 200},
        ).x
        solution, errors = respond(shares)
        if errors.max() > 1.01 * (shares @ errors):
            warn(
                f"The minimax search stopped early: the worst-case error may be up to "
                f"{errors.max() / (shares @ errors):.3g} times the least possible."
            )
        return solution

    def _solve_shared(
        self, problem: PredictionProblem, queries: Array, shared: ColumnNoise
    ) -> tuple[PredictionProblem, Solution, Array]:
        raise refuse_shared_noise("MinimaxPredictor")
