"""Experiments and closed loops on gymnasium environments."""

from ddmpc.running.experiment import collect
from ddmpc.running.loop import simulate
from ddmpc.running.policy import Controller, Policy
from ddmpc.running.rollout import Rollout

__all__ = ["Controller", "Policy", "Rollout", "collect", "simulate"]
