"""The plan's problem: its signals, costs, limits and margins, and the default weights."""

from ddmpc.controllers.plan.result import Plan, Relaxation, Status, Target

__all__ = ["Plan", "Relaxation", "Status", "Target"]
