"""Inputs that are either on or off: which planned moves are binary, and the ripple."""

from collections.abc import Iterator
from itertools import islice, product
from math import prod

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.signals import Signals

# With fewer binary moves, a plan cannot see that one run leads to the next.
_LEAST_SPAN = 8
# Branch and bound has one leaf for each way of switching, so this bounds the work of a step.
_PATTERNS = 256


class OnOff:
    """The first moves of these inputs are binary. Later ones stand for a duty cycle.

    Attributes:
        channels, places: Their places among the chosen inputs, as a list and as an array.
        switched: For each chosen input, whether it is one of them.
        placement: Turns a row for them into one for the chosen inputs, with zero for the others.
        combinations: Each way in which they can stand, as a row for the chosen inputs.
        min_run: For each, the fewest samples between two switches.
        span: How many moves are binary: the longest minimum run and at least eight, unless that
            gives too many ways of switching.
        decisions: Where those moves lie in x, shaped (span, channels).
    """

    def __init__(self, options: Options, chosen: list[int], signals: Signals) -> None:
        self.channels = [chosen.index(column) for column in options.on_off]
        self.places = np.array(self.channels, dtype=np.intp)
        self.placement = np.eye(len(chosen))[self.places]
        self.switched = self.placement.sum(axis=0) > 0
        self.combinations = (
            np.array(list(product((0, 1), repeat=len(self.places)))) @ self.placement > 0
        )
        self.min_run: list[int] = np.broadcast_to(options.min_run, len(self.channels)).tolist()
        self.span = min(max([_LEAST_SPAN, *self.min_run]), signals.horizon)
        while self.span > 1 and prod(len(self.patterns(n)) for n in self.min_run) > _PATTERNS:
            self.span -= 1
        places = np.arange(signals.n_inputs).reshape(len(signals.times), -1)
        self.decisions = places[: self.span, self.channels]
        self._steps = signals.step_response / signals.input_scale[: len(chosen)]

    def patterns(self, min_run: int) -> list[tuple[int, ...]]:
        """The ways to switch along the span, from 0. More than a step may take are left out."""

        def extended(past: tuple[int, ...], state: int, wait: int) -> Iterator[tuple[int, ...]]:
            if len(past) == self.span:
                yield past
                return
            yield from extended((*past, state), state, wait - 1)
            if wait <= 0:
                yield from extended((*past, 1 - state), 1 - state, min_run - 1)

        return list(islice(extended((), 0, 0), _PATTERNS + 1))

    def ripple(self, directions: Array, box: Array) -> Array:
        """How far the shortest runs swing each hᵀy from its mean: half of one run's effect."""
        total = np.zeros(len(directions))
        for i, run in zip(self.channels, self.min_run, strict=True):
            step = self._steps[..., i] @ directions.T * (box[1, i] - box[0, i])
            lag = min(run, len(step))
            total += np.abs(step - np.pad(step, ((lag, 0), (0, 0)))[:-lag]).max(axis=0) / 2
        return total
