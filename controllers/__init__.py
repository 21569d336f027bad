"""Receding-horizon controllers."""

from ddmpc.controllers.adaptation import Adaptation
from ddmpc.controllers.plan import Plan, Relaxation, Status
from ddmpc.controllers.stochastic import StochasticMPC

__all__ = ["Adaptation", "Plan", "Relaxation", "Status", "StochasticMPC"]
