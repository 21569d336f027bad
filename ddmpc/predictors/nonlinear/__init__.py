"""The nonlinear predictor."""

from ddmpc.predictors.nonlinear.predictor import NonlinearPredictor

__all__ = ["NonlinearPredictor"]
