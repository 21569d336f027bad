"""Whether the outputs answer the inputs, and how fast."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.diagnostics.findings import Finding, duration, quoted
from ddmpc.identification.lags import Lags, f_test, step_response, unexplained

_SIGNIFICANCE = 1e-3
_LONGEST = 2000  # steps of the step response


@dataclass(frozen=True)
class Response:
    """The step response of a one-step model, in samples, for the slowest output.

    Attributes:
        unresponsive: The outputs that no input is seen to move.
        idle: The inputs that are seen to move no output.
        dead_time: Until a tenth of the change, if that is much of the wait; else zero.
        rise: Until 63% of the change. None if the output is still on its way after half the log.
        settling: Until 90% of it, likewise.
    """

    unresponsive: list[int]
    idle: list[int]
    dead_time: int = 0
    rise: int | None = None
    settling: int | None = None


def find_response(lags: Lags, feedback: bool) -> Response:
    """Test each channel for an effect, then time the step response."""
    u = lags.u.copy()
    u[:, 0] *= not feedback  # A controller would pass for feedthrough.
    y, (inputs, outputs) = lags.y, (range(x.shape[2]) for x in (lags.u, lags.y))

    def effect(without: tuple[Array, ...], channel: Array, targets: Array) -> bool:
        # A short and a long reach: few lags keep the power, and many get past a dead time.
        small = unexplained(lags.design(*without), targets)
        chances = [
            f_test(small, unexplained(lags.design(*without, channel[:, :reach]), targets))
            for reach in (4, None)
        ]
        return bool(np.min(chances) < _SIGNIFICANCE / (2 * targets.shape[1]))

    unresponsive = [k for k in outputs if not effect((y[:, 1:, k],), u, y[:, 0, [k]])]
    if len(unresponsive) == len(outputs):
        return Response(unresponsive, [])
    idle = [
        k
        for k in inputs
        if len(inputs) > 1 and not effect((y[:, 1:], np.delete(u, k, 2)), u[:, :, k], y[:, 0])
    ]
    steps = np.abs(step_response(lags, int(np.clip(len(lags), 4, _LONGEST)), not feedback))[
        :, np.setdiff1d(outputs, unresponsive)
    ]
    strongest = steps.max(axis=0).argmax(axis=1)
    steps = np.maximum.accumulate(steps[:, np.arange(len(strongest)), strongest])
    if (steps[-1] > 1.4 * steps[len(steps) // 2]).any():
        return Response(unresponsive, idle)
    delay, rise, settling = (
        int((steps >= share * steps[-1]).argmax(axis=0).max()) for share in (0.1, 0.63, 0.9)
    )
    return Response(
        unresponsive, idle, delay if 3 * delay > rise and delay <= lags.order else 0, rise, settling
    )


def response_findings(
    response: Response, data: Trajectory, reach: int, feedback: bool
) -> Iterator[Finding]:
    """Channels with no effect within `reach` samples, or else the plant's speed."""
    if response.unresponsive:
        message = (
            "No input is seen to move "
            f"{quoted(data.output_names[k] for k in response.unresponsive)} "
            f"within {duration(reach, data.sample_time)}. "
        ) + (
            "Inputs and outputs may be swapped, or the dither too small."
            if feedback
            else "The columns are wrong, noise drowns the moves, or the dead time is longer and "
            "needs slower sampling."
        )
        yield Finding("response", "problem", message, True)
        return
    if response.idle:
        names = quoted(data.input_names[k] for k in response.idle)
        message = f"No output is seen to answer {names}. Leave out or move further what is idle."
        yield Finding("response", "warning", message, True)
    if response.rise is None:
        message = "No settling is seen: the plant may integrate, be unstable or be very slow."
    else:
        message = f"63% of a step takes about {duration(response.rise, data.sample_time)}."
        if response.rise > 40:
            message += f" One sample in {response.rise // 10} would do."
    yield Finding("response", "ok", message)
