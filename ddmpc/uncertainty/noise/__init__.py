"""Gaussian output noise that need not be white."""

from ddmpc.uncertainty.noise.model import NoiseModel

__all__ = ["NoiseModel"]
