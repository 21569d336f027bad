"""Predictions, the covariance of their errors, and confidence regions."""

from ddmpc.uncertainty.ellipsoid import Ellipsoid
from ddmpc.uncertainty.prediction import Prediction

__all__ = ["Ellipsoid", "Prediction"]
