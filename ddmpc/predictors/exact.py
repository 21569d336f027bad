"""What the two predictors with an exact and an approximate program have in common."""

from numpy.typing import ArrayLike

from ddmpc.arguments import Array
from ddmpc.predictors.base import Data, Past
from ddmpc.predictors.direct import DirectPredictor, PredictionProblem, refuse_shared_noise
from ddmpc.predictors.program import Solution
from ddmpc.uncertainty.noise import NoiseModel
from ddmpc.uncertainty.noise.columns import ColumnNoise


class ExactOrApproximate(DirectPredictor):
    """A `DirectPredictor` with one more argument, `exact`."""

    def __init__(
        self,
        data: Data,
        past: Past = "auto",
        horizon: Past = "auto",
        *,
        exact: bool = False,
        noise_std: ArrayLike | None = None,
        noise: NoiseModel | None = None,
        matrix: str = "hankel",
        affine: bool = True,
        gamma: str | ArrayLike = "smm",
        region_gamma: str | ArrayLike | None = None,
    ) -> None:
        self._exact = bool(exact)
        self._linear = self._linear and not exact
        super().__init__(
            data,
            past,
            horizon,
            noise_std=noise_std,
            noise=noise,
            matrix=matrix,
            affine=affine,
            gamma=gamma,
            region_gamma=region_gamma,
        )

    def _solve_shared(
        self, problem: PredictionProblem, queries: Array, shared: ColumnNoise
    ) -> tuple[PredictionProblem, Solution, Array]:
        if self._exact:
            raise refuse_shared_noise("exact=True")
        return super()._solve_shared(problem, queries, shared)
