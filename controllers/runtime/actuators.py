"""What the read-back of each input says of its actuator.

A plan moves on from the input that acts. An actuator that follows may still read back beside its
command: a valve sits 1% high, takes whole percents, or lags. To move on from that reading would add
the gap to the command at each sample, which ratchets the first valve open and never moves the
second. So while an actuator follows, its command counts as the input, and the estimated load takes
up the gap. Once it is overridden, its read-back counts.
"""

from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.plan.input_limits import InputLimits

HELD, FOLLOWED = 3, 0.2  # an input is held once it has made under a fifth of this many moves
OBEYED = 0.01  # of its deviation in the log: an input this near its command has followed
_PLAY = 0.03  # of the span between its bounds: a positioner's error, or half a step of 5%
_USUAL_SPAN = 5.0  # of its deviation in the log, for an input that has no bounds
_ROUNDING = 1e-6  # relative; a PLC holds a command in single precision
_EXACT = 2  # moves in a row, since one whose steps are coarse can meet a single command by chance


class Actuators(NamedTuple):
    """One entry for each chosen input, in its units.

    Attributes:
        gap: The last read-back less its command.
        offset: The gap that it kept while it made a move.
        exact: How many moves in a row it read back exactly. From `_EXACT` on that stays, and any
            other gap than its offset is an override.
        beside: 1 if it follows, though not exactly, and else 0.
        ignored: How many moves in a row it has ignored, up to `HELD`. One that may still be lost
            in its play counts neither way.
    """

    gap: Array
    offset: Array
    exact: Array
    beside: Array
    ignored: Array

    @classmethod
    def unknown(cls, count: int) -> "Actuators":
        """Before any read-back."""
        return cls(*np.zeros((len(cls._fields), count)))

    def unreported(self) -> "Actuators":
        """These, after a step with no read-back, at which each is taken to have followed."""
        if not (self.beside.any() or self.ignored.any()):
            return self
        return self._replace(beside=0 * self.beside, ignored=0 * self.ignored)

    def after(
        self, limits: InputLimits, previous: Array, command: Array, applied: Array
    ) -> "Actuators":
        """These, once a `command` that moved on from `previous` has been read back as `applied`."""
        before = previous + self.beside * self.gap  # the last read-back
        gap, move = applied - command, np.abs(applied - before)
        span = np.ptp(limits.box[:, 0], axis=0)
        span = np.where(np.isfinite(span), span, _USUAL_SPAN * limits.scale)
        play = np.minimum(_PLAY * span, limits.scale)
        rounding = _ROUNDING * (np.abs(command) + limits.scale)

        matches, moved = np.abs(gap) <= rounding, move > 10 * rounding
        exact = np.where(self.exact >= _EXACT, _EXACT, (self.exact + moved) * matches)
        kept = (np.abs(gap - self.gap) < np.minimum(move, play) / 4) & (move > play / 20)
        offset = np.where(kept, gap, self.offset)
        trusted = (exact >= _EXACT) & (np.abs(offset) <= rounding)
        # Twice in a row, since an operator's value may come near one command by chance.
        near = (np.abs(np.array([gap, self.gap]) - offset) <= play).all(axis=0)
        beside = near & ~trusted & ~matches
        beside[limits.on_off.channels] = False

        expected = command + self.offset
        follows = FOLLOWED * np.abs(expected - before) <= move
        follows |= np.abs(applied - expected) <= OBEYED * limits.scale
        ignored = np.where(follows, 0, np.minimum(self.ignored + ~beside, HELD))
        return Actuators(gap, offset * beside, exact, beside.astype(np.float64), ignored)
