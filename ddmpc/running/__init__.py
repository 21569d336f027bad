"""Experiments, closed loops and comparisons on gymnasium environments."""

from ddmpc.running.comparison import Comparison
from ddmpc.running.experiment import collect
from ddmpc.running.loop import simulate
from ddmpc.running.policy import Controller, Policy
from ddmpc.running.rollout import Rollout
from ddmpc.running.study import compare

__all__ = ["Comparison", "Controller", "Policy", "Rollout", "collect", "compare", "simulate"]
