"""Other plans from which to start, where a nonlinear model's plan may lie in a local minimum."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.plan.signals import Signals

_POOL, _TRIED = 256, 32  # plans; each search tries the next ones
_REACH = 2.0  # of the log's deviations: half of the levels lie beyond a uniform log's range


class Restarts:
    """A fixed pool of plans that hold each input at one to eight random levels in turn."""

    def __init__(self, signals: Signals, ranges: Array) -> None:
        """`ranges` is (low, high) of each chosen input over the log, scaled as the decisions."""
        rng, count = np.random.default_rng(0), signals.inputs.shape[1]
        span = signals.horizon * (1 + signals.has_tail)
        holds = np.maximum(span // 2 ** rng.integers(0, 4, (_POOL, 1, count)), 1)
        times = signals.times.clip(max=signals.horizon - 1)[:, None]
        turns = (times + rng.integers(0, span, (_POOL, 1, count))) // holds
        levels = (_REACH * rng.normal(size=(_POOL, turns.max() + 1, count))).clip(*ranges)
        self._pool = np.take_along_axis(levels, turns, axis=1).reshape(-1, _TRIED, signals.n_inputs)

    def plans(self, search: int, lower: Array, upper: Array) -> Array:
        """The decisions that this search tries, one plan a row, within these bounds."""
        return self._pool[search % len(self._pool)].clip(lower, upper)
