"""Whether the outputs answer the inputs, and how fast."""

from functools import partial

import numpy as np

from ddmpc.errors import Finding
from ddmpc.identification.autoregression import Autoregression, rise_time
from ddmpc.identification.lags import Lags, Residual, f_test, unexplained
from ddmpc.screening.wording import Rows, duration, quoted

_SIGNIFICANCE = 1e-3
_LONGEST = 2000  # steps of the step response
_OVERSAMPLED = 40  # samples to 63% of a step; control needs about ten


def effect_findings(
    parts: list[Lags], chosen: list[int], feedback: bool
) -> tuple[list[Finding], list[list[int]]]:
    """The channels that are seen to do nothing, and each part's outputs that `chosen` inputs move.

    Args:
        parts: The outputs of one log, in groups that are read together.
    """
    data = parts[0].data
    moves = partial(_moves, first=int(feedback))  # A controller would pass for feedthrough.
    outputs = [(lags, k) for lags in parts for k in range(lags.data.n_outputs)]
    moved = [[k for k in range(p.data.n_outputs) if moves(p, chosen, [k])] for p in parts]
    # An output that only follows a disturbance does no harm beside others that can be controlled.
    unmoved = [
        (lags, k)
        for lags, k in outputs
        if k not in moved[parts.index(lags)]
        and not (any(moved) and moves(lags, list(range(data.n_inputs)), [k]))
    ]
    if unmoved:
        reach = duration(min(lags.order for lags, _ in unmoved), data.sample_time)
        names = quoted(lags.data.output_names[k] for lags, k in unmoved)
        message = f"No input is seen to move {names} within {reach}. " + (
            "Inputs and outputs may be swapped, or the dither too small."
            if feedback
            else "The columns are wrong, noise drowns the moves, or the dead time is longer and "
            "needs slower sampling."
        )
        remedy = "Check the columns, and log with larger moves."
        return [Finding("response.none", "problem", message, remedy, needs_experiment=True)], moved
    idle = [
        data.input_names[k]
        for k in (chosen if len(chosen) > 1 else [])
        if not any(moves(lags, [k], list(range(lags.data.n_outputs))) for lags in parts)
    ]
    if idle:
        seen = f"No output is seen to answer {quoted(idle)}."
        remedy = "Leave out or move further what is idle."
        return [Finding("response.idle", "warning", seen, remedy, needs_experiment=True)], moved
    return [], moved


def _moves(lags: Lags, inputs: list[int], outputs: list[int], first: int) -> bool:
    """Whether these inputs, from the lag `first` on, add to the past of these outputs."""
    u, y = lags.columns

    def fit(*columns: Rows) -> Residual:
        design = lags.root[:, np.concatenate([[0], *map(np.ravel, columns)]).astype(int)]
        return unexplained(design, lags.root[:, y[0, outputs]], len(lags))

    # A short and a long reach: few lags keep the power, and many get past a dead time.
    rest = y[1:, outputs], np.delete(u[first:], inputs, axis=1)
    small = fit(*rest)
    chances = [f_test(small, fit(*rest, u[first:end, inputs])) for end in (4, None)]
    return bool(np.min(chances) < _SIGNIFICANCE / (2 * len(outputs)))


def time_constant(lags: Lags, inputs: list[int], outputs: list[int], feedback: bool) -> int | None:
    """Samples until 63% of a step has arrived; None if it is on its way after half the log."""
    steps = int(np.clip(len(lags), 4, _LONGEST))
    response = Autoregression(lags, not feedback).step_response(steps)
    return rise_time(response[:, outputs][:, :, inputs], 0.63, growth=1.4)


def speed_finding(samples: int | None, sample_time: float | None) -> Finding:
    """The `time_constant` in words."""
    message = "No settling is seen: the plant may integrate, be unstable or be very slow."
    if samples is not None:
        message = f"63% of a step takes about {duration(samples, sample_time)}."
        if samples > _OVERSAMPLED:
            message += f" One sample in {samples // 10} would do."
    return Finding(
        "response.speed", "ok", message, "", {"samples": np.inf if samples is None else samples}
    )
