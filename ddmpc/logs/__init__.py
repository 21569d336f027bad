"""From a file or a DataFrame to a `Trajectory`."""

from ddmpc.logs.reader import read_log

__all__ = ["read_log"]
