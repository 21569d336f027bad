"""Whether a predictor, and the log behind it, can be trusted."""

from ddmpc.diagnostics.diagnosis import Diagnosis, diagnose
from ddmpc.diagnostics.held_out import Validation, validate

__all__ = ["Diagnosis", "Validation", "diagnose", "validate"]
