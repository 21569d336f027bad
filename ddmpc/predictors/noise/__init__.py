"""Gaussian output noise that need not be white, and the regions that follow from it."""

from ddmpc.predictors.noise.model import NoiseModel

__all__ = ["NoiseModel"]
