"""Trajectories, and the signal matrices made of their windows."""

from ddmpc.data.signal_matrix import SignalMatrix
from ddmpc.data.trajectory import Trajectory
from ddmpc.data.window import Window

__all__ = ["SignalMatrix", "Trajectory", "Window"]
