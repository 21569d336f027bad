"""Whether a predictor, and the log behind it, can be trusted."""

from ddmpc.validation.held_out import Validation, validate

__all__ = ["Validation", "validate"]
