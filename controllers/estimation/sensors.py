"""Sensor faults, channel by channel: missing values, wild readings and true jumps."""

from math import inf, nan, sqrt
from typing import TypeAlias

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.estimation.observer import Observer

# One channel: how many readings in a row were set aside; the size of recent innovations, infinite
# before the first reading; the last wild reading; and how many wild ones in a row have agreed.
Channel: TypeAlias = tuple[int, float, float, int]
UNSEEN: Channel = (0, inf, nan, 0)

ABSURD = 1e100  # a reading beyond this is a fault code, and would overflow when squared
CONFIRMATIONS = 3  # two equal glitches in a row are common
FADING = 0.9  # of the memory of large innovations, per sample
# In the log's standard deviations: the largest jump that needs no sign of life, the furthest
# first reading that needs no confirmation, and the largest jump of all.
NEAR, FAR, IMPOSSIBLE = 10.0, 1e3, 1e9
_BLIND_STEPS = 100  # margins grow no further after this many


class Sensors:
    """Decides which readings to believe.

    A reading is wild if it is further from its prediction than eight times the prediction's error,
    plus twice what the output usually moves in a sample, plus four times the recent innovations.
    Three wild readings that agree are a true jump. A fault code repeats exactly, so a large jump
    must also show that it varies.

    Measured disturbances are further channels, after the outputs. Nothing predicts them, so one is
    wild if it is ten of the log's standard deviations from its last value.

    Attributes:
        gates: The fixed part of that distance, for each channel.
        scales: The log's standard deviations; infinite if wild readings are not looked for.
        blind_std: Row k is the error that k missed readings of each channel add to its prediction.
    """

    def __init__(
        self, dynamics: Dynamics, observer: Observer, measured: list[int], reject_outliers: bool
    ) -> None:
        loads = dynamics.scales.input_std[measured]
        scales = np.concatenate([dynamics.scales.output_std, loads])
        judged = (scales > 0) & (dynamics.data is not None and reject_outliers)
        gates = np.concatenate([8 * dynamics.error_std[0] + 2 * dynamics.step_std, NEAR * loads])
        self.gates: list[float] = np.where(judged, gates, inf).tolist()
        self.scales: list[float] = np.where(judged, scales, inf).tolist()
        missed = observer.innovation_response(_BLIND_STEPS).diagonal(axis1=1, axis2=2)
        variances = np.cumsum((missed * dynamics.error_std[0]) ** 2, axis=0)
        blind_std = np.minimum(np.sqrt(variances), dynamics.output_scale)
        self.blind_std: Array = np.pad(blind_std, ((1, 0), (0, 0)))

    def screen(
        self, channels: list[Channel], readings: list[float], errors: list[float], first: int = 0
    ) -> tuple[list[Channel], list[int], list[int]]:
        """The channels after these readings, those set aside, and those that jumped or began.

        Args:
            first: The place of the first of these among all channels.
        """
        after: list[Channel] = []
        set_aside, jumped = [], []
        for i, (blind, recent, suspect, agreeing) in enumerate(channels):
            size, gate = abs(errors[i]), self.gates[first + i]
            allowed = (gate + 4 * recent) * sqrt(1 + blind)
            if size <= allowed and size < ABSURD and recent < inf:
                after.append((0, max(size, FADING * recent), nan, 0))
                continue
            reading, scale = readings[i], self.scales[first + i]
            if size < min(ABSURD, IMPOSSIBLE * scale):
                change = abs(reading - suspect)
                agreeing = agreeing + 1 if change <= gate + size / 2 else 1
                confirmed = agreeing >= CONFIRMATIONS and (change > 0 or size < NEAR * scale)
                if confirmed or (recent == inf and size < FAR * scale):
                    after.append((0, scale if scale < inf else 0.0, nan, 0))
                    jumped.append(i)
                    continue
                suspect = reading
            after.append((blind + 1, recent, suspect, agreeing))
            set_aside.append(i)
        return after, set_aside, jumped

    def added_std(self, channels: list[Channel]) -> Array:
        """The error that blindness adds to the prediction of each output."""
        return np.array(
            [self.blind_std[min(c[0], _BLIND_STEPS), i] for i, c in enumerate(channels)]
        )
