"""The named faults of a running loop, each with its cause and remedy."""

from typing import NamedTuple

from ddmpc.controllers.thresholds import FAULTS

_MISMATCH = "The plant no longer matches the data: "
MESSAGES = {
    "frozen_sensor": _MISMATCH + "the reading of {} is frozen. Check the sensor and its link, and "
    "pass NaN while it is out.",
    "dead_input": _MISMATCH + "the inputs do not act on {}, which stays off its reference. Look "
    "for a stuck valve, an interlock or manual mode.",
    "runaway": "{} is running away: the plant does not settle by itself, and inputs within "
    "u_bounds cannot bring it back. Stop the plant. Then check the actuators, widen u_bounds, or "
    "choose a reference whose steady input lies well inside them.",
    "oscillation": _MISMATCH + "{} keeps swinging. The gain or the dead time has grown, a load "
    "is periodic, or the reading wraps round, as an angle does. Unwrap such a reading; otherwise "
    "raise R_move now, and record a new log.",
    "offset": _MISMATCH + "{} stays off its reference, and the inputs are at their bounds or do "
    "not correct it. Look for a failed or miswired actuator, or a load too large for the inputs.",
    "plant_changed": _MISMATCH + "many measurements left their 95% region for {}, so limits may "
    "not hold. If the sensor has not grown noisier, record a new log. A linear model may also "
    "use adapt=Adaptation(), or give way to NonlinearPredictor if the review recommends that.",
    "outside_log": "The plant has left the range of its log, so the model of {} goes on linearly "
    "and its margins are wide. Return to that range, or log this one too and refit.",
}


class Fault(NamedTuple):
    """Something that is wrong now.

    Attributes:
        name: "frozen_sensor", "dead_input", "runaway", "oscillation", "offset", "plant_changed" or
            "outside_log".
        output: The name of the output, or of the measured disturbance, at which it shows.
    """

    name: str
    output: str

    @property
    def message(self) -> str:
        """The cause and the remedy, as in the warning."""
        return MESSAGES[self.name].format(repr(self.output))


def faults_of(bits: list[int], outputs: tuple[str, ...]) -> tuple[Fault, ...]:
    """The faults that these bits stand for, one number for each of the sensors that are named."""
    each = list(zip(bits, outputs, strict=True))
    return tuple(Fault(n, y) for k, n in enumerate(FAULTS) for raised, y in each if raised >> k & 1)
