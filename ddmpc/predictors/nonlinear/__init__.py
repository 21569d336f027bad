"""The nonlinear predictor."""

from ddmpc.predictors.nonlinear.predictor import NonlinearPredictor, recommendation

__all__ = ["NonlinearPredictor", "recommendation"]
