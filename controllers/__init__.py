"""Receding-horizon controllers."""

from ddmpc.controllers.baselines import (
    DeePC,
    GammaDDPC,
    IdentifiedMPC,
    ModelMPC,
    SubspaceMPC,
    search_weights,
)
from ddmpc.controllers.health.review import Review
from ddmpc.controllers.plan.result import Plan, Relaxation, Status
from ddmpc.controllers.runtime.adaptation import Adaptation
from ddmpc.controllers.stochastic import StochasticMPC

__all__ = [
    "Adaptation",
    "DeePC",
    "GammaDDPC",
    "IdentifiedMPC",
    "ModelMPC",
    "Plan",
    "Relaxation",
    "Review",
    "Status",
    "StochasticMPC",
    "SubspaceMPC",
    "search_weights",
]
