"""Predictors: from data to a prediction with a confidence region."""

from ddmpc.predictors.base import Predictor
from ddmpc.predictors.causal import CausalPredictor
from ddmpc.predictors.gamma import gamma_from_data, gamma_from_model
from ddmpc.predictors.min_mse import MinMSEPredictor
from ddmpc.predictors.minimax import MinimaxPredictor
from ddmpc.predictors.nonlinear import NonlinearPredictor
from ddmpc.predictors.smm import SMMPredictor
from ddmpc.predictors.subspace import SubspacePredictor
from ddmpc.predictors.wasserstein import WassersteinPredictor
from ddmpc.uncertainty.noise import NoiseModel

__all__ = [
    "CausalPredictor",
    "MinMSEPredictor",
    "MinimaxPredictor",
    "NoiseModel",
    "NonlinearPredictor",
    "Predictor",
    "SMMPredictor",
    "SubspacePredictor",
    "WassersteinPredictor",
    "gamma_from_data",
    "gamma_from_model",
]
