"""Experiments, closed loops and comparisons on gymnasium environments."""

from ddmpc.simulation.comparison import Comparison
from ddmpc.simulation.driver import Controller
from ddmpc.simulation.experiment import collect
from ddmpc.simulation.global_state import SeedGlobals
from ddmpc.simulation.loop import simulate
from ddmpc.simulation.monte_carlo import compare
from ddmpc.simulation.outputs import Observed
from ddmpc.simulation.policy import Policy
from ddmpc.simulation.rollout import Rollout
from ddmpc.simulation.safety import SafetyFilter
from ddmpc.simulation.sweep import Sweep

__all__ = [
    "Comparison",
    "Controller",
    "Observed",
    "Policy",
    "Rollout",
    "SafetyFilter",
    "SeedGlobals",
    "Sweep",
    "collect",
    "compare",
    "simulate",
]
