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
from ddmpc.screening import unscreened

PAST = 8

_ESTIMATES = {"Sub": "subspace", "SMM": "smm", "WD": "wasserstein"}
_PREDICTORS = {
    "Sub": SubspacePredictor,
    "SMM": SMMPredictor,
    "WD": WassersteinPredictor,
    "MSE": MinMSEPredictor,
}


def gammas(plant: Plant, horizon: int) -> dict[str, str | Array]:
    """Each Γ, by the paper's name for it."""
    return {**_ESTIMATES, "MB": gamma_from_model(plant.A, plant.C, PAST, horizon)}


@unscreened()
def fit(
    data: Trajectory,
    horizon: int,
    gammas: dict[str, str | Array],
    variance: float,
    method: str,
    region: str,
) -> Predictor:
    """The predictor named like "SMM" or "MSE-MB", with the region named like "CR-WD".

    As in the paper, it has Page matrices and no operating point.
    """
    kind, _, gamma = method.partition("-")
    return _PREDICTORS[kind](
        data,
        PAST,
        horizon,
        noise_std=np.sqrt(variance),
        matrix="page",
        affine=False,
        gamma=gammas[gamma or "MB"],
        region_gamma=gammas[region.removeprefix("CR-")],
    )
