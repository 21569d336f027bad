"""The causal predictor: one-step models, averaged and chained over the horizon."""

from ddmpc.predictors.causal.predictor import CausalPredictor

__all__ = ["CausalPredictor"]
