"""What the monitor takes for a symptom, worked out for one design."""

import numpy as np
from scipy.special import ndtri

from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.step.symptoms import BLOCK, LOADED, MATTERS, ROWS, Thresholds

FAULTS = tuple(dict.fromkeys(ROWS))  # in the order of their bits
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
    push, load = estimator.lasting_effects(chosen, dynamics.horizon if unstable else _LASTING)
    usual = np.linalg.norm(push[:, -dynamics.n_inputs :][:, chosen] * inputs.scale, axis=1)
    readings = np.c_[dynamics.data.y, dynamics.data.u[:, measured]]

    slowest = np.linalg.eigvals(estimator.fit.model.A).real.max()  # a swing goes nowhere
    # An input may take the window's length to show, as behind a dead time.
    response = 4 + (dynamics.past + dynamics.horizon) // BLOCK
    runaway = 2 if unstable else response * int(slowest > _INTEGRATING)
    patience = np.array([2, response, runaway, 8, response + 2, 5, 3, 3 * bool(dynamics.curved)])
    explains = np.tri(len(ROWS), k=-1, dtype=np.intp) * (patience > 0)
    explains[-1] = explains[-2, 2:] = 0  # a wrong model causes those, and is not explained by them
    return Thresholds(
        miss=float(ndtri((1 + 0.95 ** (1 / p)) / 2)),
        tolerances=np.r_[np.where(tracked, tolerances, np.inf), np.full(len(measured), np.inf)],
        restless=np.mean(np.diff(readings, axis=0) == 0, axis=0) < 0.01,
        effects=np.vstack([to_sensors.T @ push, to_sensors.T @ (push + load)]),
        least_effects=np.maximum(LOADED / 2 * usual, tolerances) @ to_sensors,
        loads=estimator.scaled_loads,
        absorbs=estimator.has_loads,
        regulates=not options.own_terms,
        needed=int(min(len(chosen), tracked.sum())),
        input_scale=inputs.scale,
        input_zero=inputs.zero,
        switched=inputs.on_off.switched,
        response=response,
        patience=patience,
        every_look=np.arange(len(ROWS)) != len(ROWS) - 2,
        explains=explains,
        names=np.equal.outer(FAULTS, ROWS).astype(np.intp),
        bits=2 ** np.arange(len(FAULTS)),
        to_sensors=to_sensors,
    )
