"""The numbers that c/ddmpc.c needs, under its names, read from the Python step."""

from typing import NamedTuple

import numpy as np

from ddmpc.controllers import base, problem, run
from ddmpc.controllers.design import Design
from ddmpc.controllers.estimation import back_off, sensors
from ddmpc.controllers.export.precision import Precision
from ddmpc.controllers.solvers import fast, qp, selection
from ddmpc.controllers.terms import limits

_QPS = 10  # a step may take the iterations of this many QPs that each reach their own limit
# Of the log's standard deviation. The bound on the rounding that this is set against assumes the
# worst at every term, and is about thirty times the true error.
_RESOLUTION = 0.3


class Sparse(NamedTuple):
    """A matrix to be stored without its zeros; if `whole_rows`, without those at the ends only."""

    matrix: np.ndarray
    whole_rows: bool = False


Tables = dict[str, int | float | np.ndarray | Sparse]


def sizes(design: Design) -> dict[str, tuple[int, str]]:
    """The sizes that a caller sees, each with its meaning."""
    p = design.dynamics.n_outputs
    return {
        "INPUTS": (len(design.chosen), "that the controller chooses"),
        "DISTURBANCES": (len(design.measured), "inputs that are measured"),
        "OUTPUTS": (p, "measurements"),
        "POLYTOPE_ROWS": (len(design.outputs.directions) - 2 * p, "of A in A y <= b"),
        "HORIZON": (design.dynamics.horizon, "steps along which a limit may vary"),
        "PREVIEW": (int(design.signals.times[-1]) + 1, "steps that the plan looks ahead"),
        "MAX_ITERATIONS": (_QPS * _qp_iterations(design), "of DAQP in one step"),
    }


def tables(design: Design, precision: Precision) -> dict[str, Tables]:
    """All that is private to the step, by section."""
    return {
        "Sensor checks": _sensors(design, precision),
        "The disturbance observer": _observer(design),
        "Margin feedback": _feedback(design),
        "The limits": _limits(design, precision),
        "The problem": _problem(design),
        "The solver": _solver(design, precision),
    }


def _sensors(design: Design, precision: Precision) -> Tables:
    return {
        "MAX_DROPPED": min(design.options.max_dropped, 2**31 - 2),
        "CONFIRMATIONS": sensors.CONFIRMATIONS,
        "OUTVOTED": run.OUTVOTED,
        "N_BLIND": len(design.sensors.blind_std),
        "ABSURD": min(sensors.ABSURD, precision.huge),
        "FADING": sensors.FADING,
        "NEAR": sensors.NEAR,
        "FAR": sensors.FAR,
        "IMPOSSIBLE": sensors.IMPOSSIBLE,
        "GATES": np.array(design.sensors.gates),
        "SENSOR_SCALES": np.array(design.sensors.scales),
        "BLIND_MARGINS": design.radius * design.sensors.blind_std,
    }


def _observer(design: Design) -> Tables:
    observer, dynamics = design.observer, design.dynamics
    size, p = len(observer.transition), dynamics.n_outputs
    rates = np.zeros(p) if observer.rates is None else observer.rates
    # At the first sample after the made-up past, `catch_up` adds 1 − rates of the error.
    first = [(np.zeros(size), error, dynamics.past + 1) for error in np.diag(1 / (1 - rates))]
    catch_up = [observer.catch_up(*given) - observer.advance(*given) for given in first]
    return {
        "N_ESTIMATE": size,
        "N_GAINS": len(observer.gains),
        "PAST": dynamics.past,
        "HISTORY": base.HISTORY,
        "CHOSEN": np.array(design.chosen, int),
        "MEASURED": np.array(design.measured, int),
        "INPUT_MEAN": dynamics.scales.input_mean,
        "OUTPUT_MEAN": dynamics.scales.output_mean,
        "REST_NOISE": observer.noise,
        "OBSERVER_RATES": rates,
        "GAINS": observer.gains,
        "EXPECTED": Sparse(observer.expected),
        "TRANSITION": Sparse(observer.transition),
        "JUMP": Sparse(observer.transition @ observer.jump),
        "CATCH_UP": Sparse(np.transpose(catch_up)),
        "AT_REST": Sparse(observer.at_rest),
        "DRIFT": Sparse(observer.drift),
        "TO_REST": Sparse(observer.to_rest),
    }


def _feedback(design: Design) -> Tables:
    law, unused = design.feedback, np.zeros(len(design.problem.tightening.scale))
    return {
        "HAS_FEEDBACK": law is not None,
        "SHARED_LEVEL": law is not None and law.shared,
        "LEVEL": law.level if law else 0.0,
        "CEILING": float(law.ceiling) if law else 0.0,
        "RATE": back_off.RATE,
        "NEGLIGIBLE": back_off.NEGLIGIBLE,
        "AVERAGING": back_off.AVERAGING,
        "GRACE": back_off.GRACE,
        "EXPLAINED": back_off.EXPLAINED,
        "OWED": back_off.OWED,
        "OFFSETS": np.array(law.offsets) if law else unused,
        "MEMORIES": np.array(law.memories) if law else unused,
        "ERROR_GAINS": np.array(law.gains) if law else unused,
        "SENSOR_VARIANCES": np.array(law.sensor) if law else unused,
        "LOG_SQUARES": np.array(law.quiet) / back_off.QUIET if law else unused,
        "QUIET": np.array(law.quiet) if law else unused,
    }


def _limits(design: Design, precision: Precision) -> Tables:
    outputs, scales, options = design.outputs, design.dynamics.scales, design.options
    far = limits.HUGE * np.abs(outputs.directions) @ scales.output_std
    p, model = design.dynamics.n_outputs, design.dynamics.model
    assert model is not None
    most_near, margins = len(outputs.directions), np.zeros(p)
    if options.confidence is not None:
        errors = model.error_model
        widest = errors.radius(options.confidence, options.scope, quiet=True)
        margins = widest * np.sqrt(np.abs(np.diag(errors.fixed)[:p]))
        if design.radius < widest:  # it rests on the count of limits
            most_near = outputs.count(margins)
    return {
        "HAS_RATES": len(design.problem.moves) > 0,
        "MOST_NEAR": most_near,
        "RATE_SLACK": precision.rate_slack,
        "RATE_ROUNDING": precision.rate_rounding,
        "WIDE_BAND": limits.WIDE_BAND * margins,
        "NO_LIMIT": np.where(far > 0, far + outputs.directions @ scales.output_mean, np.inf),
        "BOX": precision.inward(*design.inputs.box),
        "RATES": precision.inward(*design.inputs.rates),
        "LEVELS": outputs.levels,
        "U_REFERENCE": design.u_reference,
    }


def _problem(design: Design) -> Tables:
    task, signals, m = design.problem, design.signals, len(design.chosen)
    rows = task.tightening
    return {
        "N_TIMES": len(signals.times),
        "N_STEPS": len(rows.steps),
        "N_USED": len(rows.scale),
        "N_CONES": task.cones.shape[0],
        "CONE_SIZE": task.cones.shape[1],
        "N_FORGIVEN": len(task.forgiven),
        "PRICE": problem.PRICE,
        "TIMES": signals.times,
        "STEPS": rows.steps.clip(max=design.dynamics.horizon - 1),
        "USED": np.flatnonzero(rows.used),
        "FORGIVEN": task.forgiven,
        "UNREACHABLE": rows.unreachable,
        "EARLY": rows.early,
        "LIVE": rows.live,
        "INPUT_CENTER": signals.input_center[:m],
        "INPUT_SCALE": signals.input_scale[:m],
        "DIRECTIONS": rows.directions,
        "LIMIT_SCALE": rows.scale,
        "FLOOR": rows.floor,
        "GROWTH": rows.growth,
        "SHARE": rows.share,
        "WEIGHTS": rows.weights,
        "FROM_GIVEN": Sparse(task.from_given),
        "HESSIAN": Sparse(np.triu(task.hessian)),
        "HESSIAN_DIAGONAL": np.diag(task.hessian),
        "MOVES": Sparse(task.moves),
        "ROWS": Sparse(task.rows),
        "CONES": Sparse(task.cones.reshape(-1, signals.n_decisions), whole_rows=True),
        "SHIFT": Sparse(task.shift),
        "STEADY_PRICES": Sparse(task.steady_prices),
    }


def _solver(design: Design, precision: Precision) -> Tables:
    return {
        "QUICK_PASSES": fast.QUICK_PASSES,
        "PLAIN_PASSES": fast.PLAIN_PASSES,
        "MAX_PASSES": fast.MAX_PASSES,
        "MAX_CUTS": selection.MAX_CUTS,
        "CUT": selection.CUT,
        "RESOLUTION": _RESOLUTION,
        "EPSILON": float(np.finfo(precision.dtype).eps),
        "HALVINGS": fast.HALVINGS,
        "QP_ITERATIONS": _qp_iterations(design),
        "TOLERANCE": fast.TOLERANCE,
        "STALE": fast.STALE,
        "TINY": precision.tiny,
        "ROUNDING": precision.rounding,
        "PRIMAL_TOLERANCE": precision.primal_tolerance,
        "STIFFNESS": fast.FastSolver(design.problem).stiffness,
    }


def _qp_iterations(design: Design) -> int:
    task = design.problem
    return qp.iteration_limit(len(task.hessian) + len(task.moves) + len(task.rows))
