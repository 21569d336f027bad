"""The paper's names for its predictors and regions, and the settings that its examples share."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.envs import Plant
from ddmpc.predictors import (
    MinMSEPredictor,
    Predictor,
    SMMPredictor,
    SubspacePredictor,
    WassersteinPredictor,
    gamma_from_model,
)

PAST = 8

_ESTIMATES = {"Sub": "subspace", "SMM": "smm", "WD": "wasserstein"}
_PREDICTORS = {
    "Sub": SubspacePredictor,
    "SMM": SMMPredictor,
    "WD": WassersteinPredictor,
    "MSE": MinMSEPredictor,
}


class Methods:
    """Fits the paper's predictors, with Page matrices and no operating point, for one plant."""

    def __init__(self, plant: Plant, horizon: int) -> None:
        self.horizon = horizon
        model = gamma_from_model(plant.A, plant.C, PAST, horizon)
        self.gammas: dict[str, str | Array] = {**_ESTIMATES, "MB": model}

    def fit(self, data: Trajectory, variance: float, method: str, region: str) -> Predictor:
        """The predictor named like "SMM" or "MSE-MB", with the region named like "CR-WD"."""
        kind, _, gamma = method.partition("-")
        return _PREDICTORS[kind](
            data,
            PAST,
            self.horizon,
            noise_std=np.sqrt(variance),
            matrix="page",
            affine=False,
            gamma=self.gammas[gamma or "MB"],
            region_gamma=self.gammas[region.removeprefix("CR-")],
        )
