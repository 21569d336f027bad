"""Experiments, closed loops and comparisons on gymnasium environments."""

from ddmpc.simulation.comparison import Comparison
from ddmpc.simulation.experiment import collect
from ddmpc.simulation.loop import simulate
from ddmpc.simulation.monte_carlo import compare
from ddmpc.simulation.policy import Controller, Policy
from ddmpc.simulation.rollout import Rollout

__all__ = ["Comparison", "Controller", "Policy", "Rollout", "collect", "compare", "simulate"]
