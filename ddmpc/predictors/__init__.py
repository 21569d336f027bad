"""Predictors: from data to a prediction with a confidence region."""

from ddmpc.predictors.base import Predictor
from ddmpc.predictors.min_mse import MinMSEPredictor
from ddmpc.predictors.smm import SMMPredictor
from ddmpc.predictors.subspace import SubspacePredictor
from ddmpc.predictors.wasserstein import WassersteinPredictor

__all__ = [
    "MinMSEPredictor",
    "Predictor",
    "SMMPredictor",
    "SubspacePredictor",
    "WassersteinPredictor",
]
