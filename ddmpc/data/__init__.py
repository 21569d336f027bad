"""Trajectories, and the signal matrices made of their windows."""

from ddmpc.data.trajectory import Trajectory

__all__ = ["Trajectory"]
