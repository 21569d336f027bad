"""A run of the Python controller, recorded for the export's replay test."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.export.precision import Precision
from ddmpc.controllers.export.syntax import Definitions
from ddmpc.controllers.plan.result import Status
from ddmpc.controllers.runtime.loop import scheduled, stepped
from ddmpc.controllers.runtime.state import begin
from ddmpc.errors import ControlError, collect_warnings

STATUSES = Status.OPTIMAL, Status.RELAXED, Status.FAILED  # in the order of ddmpc_status
_STEPS, _HOLD = 200, 40  # in all, and between changes of the reference
_MISSING, _WILD, _LOAD = 50, 90, 130  # the steps at which each of these comes
_ROUGH = 0.1  # the agreement where C may have cut the prices; see `at_lower_prices`
_COLUMNS = "MEASUREMENTS", "REFERENCES", "DISTURBANCES", "INPUTS", "STATUSES", "TOLERANCES"


def record(design: Design, precision: Precision) -> Definitions:
    """The controller against its own model, with noise, two sensor faults and a load step.

    The references and disturbances range over what the log has seen, and so meet its limits.
    """
    dynamics, options, rng = design.dynamics, design.options, np.random.default_rng(0)
    scales, noise, measured = dynamics.scales, dynamics.error_std[0], design.measured

    def drawn(mean: Array, std: Array) -> Array:
        return precision.cast(mean + std * rng.uniform(-2, 2, len(std))).astype(float)

    run, rows, conic = begin(design, None), [], False
    for k in range(_STEPS):
        if k % _HOLD == 0:
            reference = drawn(scales.output_mean, scales.output_std)
            disturbance = drawn(scales.input_mean[measured], scales.input_std[measured])
        predicted = (design.estimator.predict @ run.state.estimate.mean)[-len(noise) :]
        expected = predicted if k else scales.output_mean
        y = drawn(expected + 4 * noise * (k == _LOAD), noise)
        if options.max_dropped and k == _MISSING:
            y[0] = np.nan
        if (
            options.max_dropped
            and k == _WILD
            and np.isfinite(gate := design.estimator.gates[len(y) - 1])
        ):
            y[-1] = drawn(y + 30 * gate + 300 * noise, noise)[-1]
        with collect_warnings():  # the monitor's, about this made-up plant
            run = stepped(
                scheduled(run, reference, disturbance if measured else None, None, None), y
            )
        step = run.step
        assert step is not None
        if not step.solution.solved:  # C may well succeed here, and the two then part ways
            break
        conic |= step.solver != "daqp"
        rough = conic or (precision.single and step.status is Status.RELAXED)
        tolerance = _ROUGH if rough else precision.agreement
        rows.append(
            (y, reference, disturbance, step.solution.u, STATUSES.index(step.status), tolerance)
        )
    if not rows:
        raise ControlError(
            "The controller finds no plan at the log's own operating point, so there is no run to "
            "test an export against. Check that its limits can be met there."
        )
    columns = map(np.array, zip(*rows, strict=True))
    return {
        "STEPS": len(rows),
        "INPUT_SCALE": dynamics.input_scale[design.chosen],
        **dict(zip(_COLUMNS, columns, strict=True)),
    }
