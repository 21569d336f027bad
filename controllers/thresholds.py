"""What the monitor takes for a symptom, worked out for one design."""

import numpy as np
from scipy.special import ndtri

from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.step.residuals import BLOCK
from ddmpc.controllers.step.symptoms import MATTERS, ROWS, Thresholds

FAULTS = tuple(dict.fromkeys(ROWS.values()))  # in the order of their bits
_INTEGRATING = 0.995  # a slower mode does not come to rest in the time that an alarm may take
_LASTING = 600  # samples, in which a mode that is any quicker has come to rest


def thresholds_for(
    options: Options, dynamics: Dynamics, estimator: Estimator, problem: Problem
) -> Thresholds:
    assert dynamics.data is not None
    inputs, unstable, chosen = problem.inputs, problem.signals.unstable, options.chosen(dynamics)
    p, measured = dynamics.n_outputs, list(options.disturbances)
    to_sensors, tracked = np.eye(p, p + len(measured)), np.any(np.asarray(options.Q), axis=0)
    ahead = np.minimum(dynamics.error_std[-1], 2 * dynamics.error_std[0])
    tolerances = np.maximum(2 * ahead, MATTERS * dynamics.output_scale)
    tolerances += 2 * inputs.on_off.ripple(np.eye(p), inputs.box[:, 0])
    gross = np.maximum(3 * tolerances, dynamics.output_scale)
    untracked = np.where(tracked @ to_sensors, 0.0, np.inf)
    push, load = estimator.lasting_effects(chosen, dynamics.horizon if unstable else _LASTING)
    readings = np.c_[dynamics.data.y, dynamics.data.u[:, measured]]
    slowest = np.linalg.eigvals(estimator.fit.model.A).real.max()  # a swing goes nowhere
    settles = not unstable and slowest <= _INTEGRATING
    # An input may take the window's length to show, as behind a dead time.
    response = 4 + (dynamics.past + dynamics.horizon) // BLOCK
    patience = {
        "frozen": 2,
        "dead": response,
        "running away": 2 if unstable else 0 if settles else response,
        "swinging": 8,
        "lost again": 2 * response + 1,  # three times, with under `response` looks of recovery
        "offset": response + 2,
        "noisy": 5,
        "ill predicted": 3,
        "outside": 3 if dynamics.curved else 0,
    }
    explains = [[_explains(cause, row) and patience[cause] > 0 for cause in ROWS] for row in ROWS]
    return Thresholds(
        miss=float(ndtri((1 + 0.95 ** (1 / p)) / 2)),
        tolerances=tolerances @ to_sensors + untracked,
        gross=gross @ to_sensors + untracked,
        is_output=np.arange(p + len(measured)) < p,
        to_sensors=to_sensors,
        # What a model of short segments takes for noise may be its own error, and end at rest.
        restless=(np.mean(np.diff(readings, axis=0) == 0, axis=0) < 0.01) & dynamics.long_run,
        effects=np.vstack([to_sensors.T @ push, to_sensors.T @ (push + load)]),
        loads=estimator.scaled_loads,
        absorbs=estimator.has_loads,
        settles=bool(settles),
        regulates=not options.own_terms,
        needed=int(min(len(chosen), tracked.sum())),
        input_scale=inputs.scale,
        input_zero=inputs.zero,
        switched=inputs.on_off.switched,
        response=response,
        rise=np.array([response if row == "lost again" else 1 for row in ROWS]),
        patience=np.array([patience[row] for row in ROWS]),
        explains=np.array(explains, np.intp),
        names=np.equal.outer(FAULTS, list(ROWS.values())).astype(np.intp),
        bits=2 ** np.arange(len(FAULTS)),
    )


def _explains(cause: str, row: str) -> bool:
    """Whether one row of the table, while it shows, keeps another from counting."""
    if row in ("lost again", "ill predicted"):  # what else shows then is their effect
        return cause in ("frozen", "dead")
    return row != "outside" and list(ROWS).index(cause) < list(ROWS).index(row)
