"""Data-driven predictive control with confidence regions and chance constraints."""

from pathlib import Path as _Path

from ddmpc.data import Trajectory
from ddmpc.errors import ControlError, DataError, DDMPCError, DDMPCWarning, SettingError
from ddmpc.logs import read_log
from ddmpc.predictors import (
    MinimaxPredictor,
    MinMSEPredictor,
    NoiseModel,
    SMMPredictor,
    SubspacePredictor,
    WassersteinPredictor,
    gamma_from_data,
    gamma_from_model,
)
from ddmpc.predictors.causal import CausalPredictor
from ddmpc.running import Comparison, Controller, Policy, Rollout, collect, compare, simulate
from ddmpc.uncertainty import Ellipsoid, Prediction
from ddmpc.validation import Validation, validate

__version__ = "0.1.0"

# In a checkout, controllers/ and envs/ lie beside this package; installing moves them inside it.
_root = _Path(__file__).resolve().parent.parent
if (_root / "pyproject.toml").is_file() and not (_root / "ddmpc" / "controllers").is_dir():
    __path__.append(str(_root))

__all__ = [
    "CausalPredictor",
    "Comparison",
    "ControlError",
    "Controller",
    "DDMPCError",
    "DDMPCWarning",
    "DataError",
    "Ellipsoid",
    "MinMSEPredictor",
    "MinimaxPredictor",
    "NoiseModel",
    "Policy",
    "Prediction",
    "Rollout",
    "SMMPredictor",
    "SettingError",
    "SubspacePredictor",
    "Trajectory",
    "Validation",
    "WassersteinPredictor",
    "collect",
    "compare",
    "gamma_from_data",
    "gamma_from_model",
    "read_log",
    "simulate",
    "validate",
]
