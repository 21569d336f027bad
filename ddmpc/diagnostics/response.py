"""Whether the outputs answer the inputs, and how fast."""

import numpy as np

from ddmpc.identification.autoregression import Autoregression, rise_time
from ddmpc.identification.lags import Lags, Residual, f_test, unexplained
from ddmpc.linalg import triangular
from ddmpc.screening.findings import Finding, Rows, duration, quoted

_SIGNIFICANCE = 1e-3
_LONGEST = 2000  # steps of the step response
_OVERSAMPLED = 40  # samples to 63% of a step; control needs about ten


def effect_findings(
    lags: Lags, chosen: list[int], feedback: bool
) -> tuple[list[Finding], list[int]]:
    """The channels that are seen to do nothing, and the outputs that the `chosen` inputs move."""
    data, first = lags.data, int(feedback)  # A controller would pass for feedthrough.
    # Every test is a regression on some of these columns, so a square root of them serves all.
    root = triangular(lags.design(lags.u, lags.y))
    places = np.split(np.arange(1, len(root)), [lags.u[0].size])
    u, y = (p.reshape(lags.order + 1, -1) for p in places)

    def fit(targets: Rows, *columns: Rows) -> Residual:
        design = root[:, np.concatenate([[0], *map(np.ravel, columns)]).astype(int)]
        return unexplained(design, root[:, targets], len(lags))

    def moves(inputs: list[int], targets: Rows, own_past: Rows) -> bool:
        # A short and a long reach: few lags keep the power, and many get past a dead time.
        rest = own_past, np.delete(u[first:], inputs, axis=1)
        small = fit(targets, *rest)
        chances = [f_test(small, fit(targets, *rest, u[first:end, inputs])) for end in (4, None)]
        return bool(np.min(chances) < _SIGNIFICANCE / (2 * len(targets)))

    outputs, inputs = range(data.n_outputs), list(range(data.n_inputs))
    moved = [k for k in outputs if moves(chosen, y[0, [k]], y[1:, k])]
    # An output that only follows a disturbance does no harm beside others that can be controlled.
    unmoved = [
        data.output_names[k]
        for k in outputs
        if k not in moved and not (moved and moves(inputs, y[0, [k]], y[1:, k]))
    ]
    if unmoved:
        reach = duration(lags.order, data.sample_time)
        message = f"No input is seen to move {quoted(unmoved)} within {reach}. " + (
            "Inputs and outputs may be swapped, or the dither too small."
            if feedback
            else "The columns are wrong, noise drowns the moves, or the dead time is longer and "
            "needs slower sampling."
        )
        return [Finding("response", "problem", message, True)], moved
    tested = chosen if len(chosen) > 1 else []
    if idle := [data.input_names[k] for k in tested if not moves([k], y[0], y[1:])]:
        message = (
            f"No output is seen to answer {quoted(idle)}. Leave out or move further what is idle."
        )
        return [Finding("response", "warning", message, True)], moved
    return [], moved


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
    return Finding("response", "ok", message)
