"""Data-driven predictive control with confidence regions and chance constraints."""

from ddmpc.data import Trajectory
from ddmpc.diagnostics import Diagnosis, Validation, diagnose, validate
from ddmpc.errors import ControlError, DataError, DDMPCError, DDMPCWarning, SettingError
from ddmpc.learning import collect, learn
from ddmpc.logs import read_log
from ddmpc.predictors import (
    MinimaxPredictor,
    MinMSEPredictor,
    NoiseModel,
    NonlinearPredictor,
    Predictor,
    SMMPredictor,
    SubspacePredictor,
    WassersteinPredictor,
    gamma_from_data,
    gamma_from_model,
)
from ddmpc.predictors.causal import CausalPredictor
from ddmpc.simulation import (
    Comparison,
    Controller,
    Observed,
    Policy,
    Rollout,
    SafetyFilter,
    SeedGlobals,
    Sweep,
    compare,
    simulate,
)
from ddmpc.uncertainty import Ellipsoid, Prediction

__version__ = "0.3.0"

__all__ = [
    "CausalPredictor",
    "Comparison",
    "ControlError",
    "Controller",
    "DDMPCError",
    "DDMPCWarning",
    "DataError",
    "Diagnosis",
    "Ellipsoid",
    "MinMSEPredictor",
    "MinimaxPredictor",
    "NoiseModel",
    "NonlinearPredictor",
    "Observed",
    "Policy",
    "Prediction",
    "Predictor",
    "Rollout",
    "SMMPredictor",
    "SafetyFilter",
    "SeedGlobals",
    "SettingError",
    "SubspacePredictor",
    "Sweep",
    "Trajectory",
    "Validation",
    "WassersteinPredictor",
    "collect",
    "compare",
    "diagnose",
    "gamma_from_data",
    "gamma_from_model",
    "learn",
    "read_log",
    "simulate",
    "validate",
]
