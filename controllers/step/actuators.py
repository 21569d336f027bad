"""What is known of the actuators: whether each follows its command, and how long it has been on.

A plan moves on from the input that acts. An actuator that follows may still read back beside its
command: a valve sits 1% high, takes whole percents, or lags. To move on from that reading would add
the gap to the command at each sample, which ratchets the first valve open and never moves the
second. So while an actuator follows, its command counts as the input, and the estimated load takes
up the gap. Once it is overridden, its read-back counts.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.plan.input_limits import InputLimits

OVERRIDDEN, FOLLOWED = 3, 0.2  # an input is overridden once it made under a fifth of so many moves
PLAY = 0.03  # of the span between its bounds: a positioner's error, or half a step of 5%
USUAL_SPAN = 5.0  # of its deviation in the log, for an input that has no bounds
SINGLE_PRECISION = 1e-6  # relative; that of a command in a PLC
EXACT = 2  # moves in a row, since one whose steps are coarse can meet a single command by chance


class Actuator(NamedTuple):
    """What the read-backs of one chosen input have shown, in its units.

    Attributes:
        gap: The last read-back less its command.
        offset: The gap that it kept while it made a move.
        exact: How many moves in a row it read back exactly. From `EXACT` on that stays, and any
            other gap than its offset is an override.
        beside: Whether it follows, though not exactly.
        ignored: How many moves in a row it has ignored, up to `OVERRIDDEN`. One that may still be
            lost in its play counts neither way.
    """

    gap: float = 0.0
    offset: float = 0.0
    exact: int = 0
    beside: bool = False
    ignored: int = 0


class Dwell(NamedTuple):
    """Whether an input is on (1), off (0) or unknown (−1), and for how long it must stay so."""

    state: int = -1
    wait: int = 0


class Actuation(NamedTuple):
    """The state of the chosen inputs.

    Attributes:
        known: Whether the input that acts now is known, and not a guess.
        commanded: Whether the last step gave a command.
        previous, command: The inputs that it started from, and those that it asked for.
        actuators: What read-backs had shown by that step.
        reported: The same with the read-back since. With none, each is taken to have followed.
        dwells: How each on/off input stood before the one that acts now.
    """

    known: bool
    commanded: bool
    previous: Array
    command: Array
    actuators: list[Actuator]
    reported: list[Actuator]
    dwells: list[Dwell]


def read_back(
    limits: InputLimits, box: Array, last: Actuation, sent: Array, applied: Array
) -> tuple[list[Actuator], Array]:
    """The actuators once the command `sent` is read back as `applied`; and what counts."""
    rounding = SINGLE_PRECISION * (np.abs(sent - limits.zero) + limits.scale)
    # A command that was rounded to the actuator's steps is easily met.
    as_asked = not np.count_nonzero(np.abs(sent - last.command) > rounding)
    actuators = [
        judged(actuator, previous, command, reading, span, scale, least, on_off, as_asked)
        for actuator, previous, command, reading, span, scale, least, on_off in zip(
            last.actuators,
            last.previous.tolist(),
            sent.tolist(),
            applied.tolist(),
            (box[1] - box[0]).tolist(),
            limits.scale.tolist(),
            rounding.tolist(),
            limits.on_off.switched.tolist(),
            strict=True,
        )
    ]
    return actuators, np.where(np.array([each.beside for each in actuators]), sent, applied)


def judged(
    last: Actuator,
    previous: float,
    command: float,
    applied: float,
    span: float,
    scale: float,
    rounding: float,
    on_off: bool,
    as_asked: bool,
) -> Actuator:
    """One actuator, once a `command` that moved on from `previous` is read back as `applied`.

    Args:
        span, scale: The distance between its bounds, and its standard deviation in the log.
        rounding: The least gap that counts.
        as_asked: Whether the command is the one that the step gave.
    """
    before = previous + last.beside * last.gap  # the last read-back
    gap, move = applied - command, abs(applied - before)
    play = min(PLAY * (span if span < inf else USUAL_SPAN * scale), scale)

    matches, moved = abs(gap) <= rounding, move > 10 * rounding
    exact = EXACT if last.exact >= EXACT else (last.exact + moved) * matches
    kept = abs(gap - last.gap) < min(move, play) / 4 and move > play / 20
    offset = gap if kept else last.offset
    trusted = exact >= EXACT and abs(offset) <= rounding
    # Twice in a row, since an operator's value may come near one command by chance.
    near = abs(gap - offset) <= play and abs(last.gap - offset) <= play
    beside = near and not (trusted or matches or on_off)

    expected = command + last.offset
    follows = FOLLOWED * abs(expected - before) <= move or abs(applied - expected) <= rounding
    ignored = 0 if follows else min(last.ignored + (not beside), OVERRIDDEN)
    return Actuator(gap, offset * beside, exact if as_asked else last.exact, beside, ignored)


def unreported(actuators: list[Actuator]) -> list[Actuator]:
    """The actuators after a step with no read-back."""
    if not any(each.beside or each.ignored > 0 for each in actuators):
        return actuators
    return [Actuator(each.gap, each.offset, each.exact, False, 0) for each in actuators]


def dwelt(limits: InputLimits, box: Array, last: list[Dwell], u: Array) -> list[Dwell]:
    """The dwells once the chosen inputs u have acted for a sample. Above mid-range counts as on."""
    if not len(last):
        return last
    places = limits.on_off.places
    states = (2 * u[places] > box[0][places] + box[1][places]).tolist()
    return [
        Dwell(int(on), max(dwell.wait - 1, 0) if on == dwell.state else run - 1)
        for on, dwell, run in zip(states, last, limits.on_off.min_run, strict=True)
    ]
