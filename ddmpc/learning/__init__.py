"""From no log at all: an experiment within limits, and a controller at its end."""

from ddmpc.learning.experiment import collect
from ddmpc.learning.learner import learn

__all__ = ["collect", "learn"]
