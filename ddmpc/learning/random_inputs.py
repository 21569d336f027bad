"""The inputs of an experiment on a plant of unknown speed, with no limits on its outputs."""

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array
from ddmpc.simulation.excitation import center_and_amplitude
from ddmpc.simulation.interface import Reading
from ddmpc.simulation.recorder import Recorder

_SHORT_EPISODE, _LEAST_SHARE = 30, 1 / 16  # samples, too few for a window; and of the amplitude
_LONGEST_HOLD = 16  # samples; the loop that follows shows what is slower


class RandomInputs:
    """An `InputSource` of levels that last 1, 2, 4, ... samples, for a plant with no limits.

    An episode that is over too soon to learn from halves the amplitude.
    """

    def __init__(
        self,
        recorder: Recorder,
        rng: np.random.Generator,
        center: ArrayLike | None,
        amplitude: ArrayLike | None,
    ) -> None:
        self._recorder, self._rng, self._share = recorder, rng, 1.0
        bounds = recorder.plant.low, recorder.plant.high
        self._center, self._amplitude = center_and_amplitude(bounds, center, amplitude, False)
        self._level, self._longest = np.zeros(len(self._center)), _LONGEST_HOLD
        self._left = np.zeros(len(self._center), dtype=int)

    def reset(self) -> None:
        """Start a new episode."""
        recorder = self._recorder
        if len(recorder) - 1 in recorder.terminations[-1:] and (
            recorder.episodes.count(recorder.episodes[-1]) < _SHORT_EPISODE
        ):
            self._longest = 1
            if not recorder.plant.binary:
                self._share = max(self._share / 2, _LEAST_SHARE)
        self._left[:] = 0

    def report(self, u: Array) -> None:
        """Nothing depends on what was applied."""

    def act(self, reading: Reading) -> Array:
        """The admissible input for this sample."""
        holds = 2 ** np.arange(self._longest.bit_length())
        for i in np.flatnonzero(self._left == 0):  # Each length of hold gets the same time.
            self._left[i] = self._rng.choice(holds, p=(1 / holds) / np.sum(1 / holds))
            self._level[i] = np.cos(self._rng.uniform(0, np.pi))
        self._left -= 1
        u = self._center + self._share * self._amplitude * self._level
        return self._recorder.plant.admissible(u)
