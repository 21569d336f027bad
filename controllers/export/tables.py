"""The numbers that the C step needs, under its names, read from the Python step."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ddmpc.controllers import base, qp
from ddmpc.controllers.design import Design
from ddmpc.controllers.estimator import filter, matrices, outliers
from ddmpc.controllers.export.origin import Origin, shifted
from ddmpc.controllers.export.precision import Precision
from ddmpc.controllers.health import monitor, symptoms
from ddmpc.controllers.plan import feedback, input_limits, margins, output_limits, problem
from ddmpc.controllers.runtime import actuators
from ddmpc.controllers.solvers import fast, selection

_QPS = 10  # a step may take the iterations of this many QPs that each reach their own limit
# Of the log's standard deviation. The bound on the rounding that this is set against assumes the
# worst at every term, and is about thirty times the true error.
_RESOLUTION = 0.3


class Sparse(NamedTuple):
    """A matrix to be stored without its zeros; if `whole_rows`, without those at the ends only."""

    matrix: np.ndarray
    whole_rows: bool = False


class Double(NamedTuple):
    """An array that keeps all its digits in a float32 export."""

    values: np.ndarray


Tables = dict[str, int | float | np.ndarray | Sparse | Double]


def sizes(design: Design) -> dict[str, tuple[int, str]]:
    """The sizes that a caller sees, each with its meaning."""
    p = design.dynamics.n_outputs
    return {
        "INPUTS": (len(design.chosen), "that the controller chooses"),
        "DISTURBANCES": (len(design.measured), "inputs that are measured"),
        "OUTPUTS": (p, "measurements"),
        "POLYTOPE_ROWS": (len(design.outputs.directions) - 2 * p, "of A in A y <= b"),
        "SHARED_ROWS": (len(design.inputs.room), "of A in A u <= b"),
        "HORIZON": (design.dynamics.horizon, "steps along which a limit on an input may vary"),
        "SCHEDULE": (design.signals.length, "steps of prices and output limits that count"),
        "PREVIEW": (int(design.signals.times[-1]) + 1, "steps that the plan looks ahead"),
        "MAX_ITERATIONS": (_QPS * _qp_iterations(design), "of DAQP in one step"),
    }


def tables(design: Design, precision: Precision) -> dict[str, Tables]:
    """All that is private to the step, by section."""
    origin = Origin(design, precision)
    return {
        "The estimator": _estimator(design, origin, precision),
        "Margin feedback": _feedback(design, origin),
        "The limits on the inputs": _inputs(design, origin, precision),
        "The limits on the outputs": _outputs(design),
        "The prices": _prices(design),
        "The target": _target(design, origin),
        "The problem": _problem(design, origin),
        "The solver": _solver(design, precision),
        "The monitor": _monitor(design, origin),
    }


def _constants(module: ModuleType) -> Tables:
    """The public numbers that a module defines."""
    numbers = {name: x for name, x in vars(module).items() if type(x) in (int, float)}
    return {name: x for name, x in numbers.items() if name.isupper() and name[0] != "_"}


def _estimator(design: Design, origin: Origin, precision: Precision) -> Tables:
    estimator, z = design.estimator, origin.estimate
    return {
        **_constants(outliers),
        **_constants(filter),
        **_constants(actuators),
        "ABSURD": min(outliers.ABSURD, precision.huge),
        "BLIND": matrices.BLIND,
        "MAX_DROPPED": min(design.options.max_dropped, 2**31 - 2),
        "HISTORY": base.HISTORY,
        "N_ESTIMATE": estimator.size,
        "N_FILTERED": len(estimator.first_covariance),
        "N_UNUSUAL": len(estimator.unusual),
        "CHOSEN": np.array(design.chosen, int),
        "MEASURED": np.array(design.measured, int),
        "INPUT_MEAN": origin.inputs,
        "OUTPUT_MEAN": origin.outputs,
        "OUTPUT_SCALE": estimator.output_scale,
        "GATES": np.array(estimator.gates),
        "SENSOR_SCALES": np.array(estimator.scales),
        "SHARPNESS": np.array(estimator.sharpness),
        "REST_NOISE": estimator.rest_noise,
        "CALM_NOISE": Double(estimator.calm_noise),
        "LOAD_NOISE": Double(estimator.load_noise),
        "FIRST_COVARIANCE": Double(estimator.first_covariance),
        "BROAD_COVARIANCE": Double(estimator.broad_covariance),
        "PREDICT": Sparse(shifted(estimator.predict, z, np.r_[z, origin.outputs])),
        "SYSTEM": Double(estimator.system),
        "SPREAD": Sparse(estimator.spread),
        "JUMP": Sparse(estimator.jump),
        "AT_REST": Sparse(shifted(estimator.at_rest, origin.rest, z)),
        "REST_DRIFT": Sparse(shifted(estimator.rest_drift, origin.rest)),
        "TO_REST": Sparse(estimator.to_rest),
        "UNUSUAL": Sparse(shifted(estimator.unusual, z)),
    }


def _feedback(design: Design, origin: Origin) -> Tables:
    law, directions = design.feedback, design.problem.tightening.directions
    return {
        **_constants(feedback),
        "HAS_MARGINS": law is not None,
        "HAS_FEEDBACK": law is not None and law.active,
        "SHARED_LEVEL": law is not None and law.shared,
        "LEVEL": law.level if law else 0.0,
        "CEILING": law.ceiling if law else 0.0,
        "DIRECTIONS": directions,
        "LEVEL_ORIGIN": directions @ origin.outputs,
        "TO_LAG": law.to_lag if law else np.zeros(0),
        "TO_PENDING": law.to_pending if law else np.zeros(0),
        "TO_SPREAD": law.to_spread if law else np.zeros(0),
        "MARGIN_SETTINGS": np.array(law.settings if law else []),
    }


def _target(design: Design, origin: Origin) -> Tables:
    target, none = design.target, np.zeros(2 * len(design.problem.ripple))
    needed = target.directions @ origin.target[: target.directions.shape[1]] / target.norms
    results = np.r_[origin.target, needed, none]
    return {
        "MOVES_REFERENCE": design.moves_reference,
        "OFFSET_FREE": design.options.offset_free,
        "MOVABLE": target.movable,
        "TARGET_NORMS": target.norms,
        "TARGET_GRAM": Double(target.rows @ target.rows.T),
        "TARGET_WEIGHTS": target.weights,
        "TARGET_FROM_GIVEN": Sparse(shifted(target.from_given, origin.given, results)),
        "FROM_MULTIPLIERS": Double(target.from_multipliers),
        "FROM_PUSHES": Sparse(target.from_pushes),
    }


def _monitor(design: Design, origin: Origin) -> Tables:
    thresholds = symptoms.Thresholds.of(design)._asdict()
    thresholds["effects"] = Sparse(thresholds["effects"])  # only their changes count
    return {
        **_constants(symptoms),
        **_constants(monitor),
        **{name.upper(): np.array(x) if type(x) is list else x for name, x in thresholds.items()},
        "HAS_LOADS": design.estimator.has_loads,
        "SCALED_LOADS": Sparse(shifted(design.estimator.scaled_loads, origin.estimate)),
    }


def _inputs(design: Design, origin: Origin, precision: Precision) -> Tables:
    inputs, on_off = design.inputs, design.on_off
    runs = [rule for rule in inputs.rules if isinstance(rule, input_limits.MinimumRuns)]
    unit = np.eye(len(inputs.names))
    rows = np.vstack([unit, -unit, inputs.normals])
    return {
        "HAS_RATES": inputs.has_rates,
        "N_ON_OFF": len(on_off.channels),
        "N_BINARY": on_off.decisions.size,
        "N_RUNS": sum(len(rule.rows) for rule in runs),
        "RATE_SLACK": precision.rate_slack,
        "RATE_ROUNDING": precision.rate_rounding,
        "BOX": precision.inward(*inputs.box),
        "RATES": precision.inward(*inputs.rates),
        "U_REFERENCE": design.u_reference,
        "SHARED": inputs.polytope[1],
        "SHARED_ORIGIN": inputs.polytope[0] @ origin.inputs[design.chosen],
        "SHARED_NORMS": inputs.norms,
        "SHARED_GRAM": Double(rows @ rows.T),
        "NORMALS": inputs.normals,
        "ON_OFF": np.array(on_off.channels, int),
        "MIN_RUN": np.array(on_off.min_run, int),
        "BINARY": on_off.decisions,
        "RUNS": np.array([rule.channels for rule in runs], int),
        "FIRST_RUNS": np.array([rule.first for rule in runs], bool),
        "RULES": Sparse(inputs.rows),
        "ON_PREVIOUS": Sparse(inputs.on_previous),
    }


def _outputs(design: Design) -> Tables:
    outputs, options, model = design.outputs, design.options, design.dynamics.model
    assert model is not None
    (low, high), most_near = np.atleast_2d(*options.y_bounds), len(outputs.directions)
    rows = design.problem.tightening
    faces = np.atleast_2d(options.y_polytope[1] if options.y_polytope else [])
    if options.confidence is not None:
        widest = model.error_model.radius(options.confidence, options.scope, quiet=True)
        most_near = design.near if design.radius < widest else most_near
    return {
        "MOST_NEAR": most_near,
        "N_BOUND_ROWS": len(low),
        "N_FACE_ROWS": len(faces),
        "WIDE_BAND": output_limits.WIDE_BAND * design.bands,
        "NO_LIMIT": outputs.far,
        "Y_LOW": low,
        "Y_HIGH": high,
        "FACES": faces,
        "N_BANDS": len(rows.bands),
        "BANDS": np.array(rows.bands, int),
        "PRECAUTION": margins.PRECAUTION,
        "STEADY_MARGINS": rows.steady_margins,
        "ALLOWANCE": design.problem.allowance,
    }


def _prices(design: Design) -> Tables:
    price, count = design.options.price, len(design.signals.prices)
    return {
        "HAS_PRICES": price is not None,
        "BILL_WEIGHT": design.options.bill_weight or 0.0,
        "FIRST_PRICE": np.zeros(len(design.chosen)) if price is None else price,
        "DURATIONS": design.signals.durations[:count],
        "AVERAGES": Sparse(design.averaging[:count]),
    }


def _problem(design: Design, origin: Origin) -> Tables:
    task, signals, m = design.problem, design.signals, len(design.chosen)
    rows = task.tightening
    headroom = np.tile(-rows.directions @ origin.outputs / rows.scale, len(rows.steps))
    results = np.zeros(len(task.from_given))
    results[signals.n_decisions :][: len(headroom)] = headroom
    return {
        "N_TIMES": len(signals.times),
        "N_STEPS": len(rows.steps),
        "N_USED": len(rows.scale),
        "N_CONES": task.cones.shape[0],
        "CONE_SIZE": task.cones.shape[1],
        "N_EARLY": len(task.early),
        "PRICE": problem.PRICE,
        "PRICE_SHARE": problem.BRANCHING_SHARE if design.on_off.channels else 1.0,
        "TIMES": signals.times,
        "STEPS": rows.steps,
        "USED": np.flatnonzero(rows.used),
        "EARLY_ROWS": task.early,
        "UNREACHABLE": rows.unreachable,
        "EARLY": rows.early,
        "LIVE": rows.live,
        "INPUT_SCALE": signals.input_scale[:m],
        "LIMIT_SCALE": rows.scale,
        "FLOOR": rows.floor,
        "GROWTH": rows.growth,
        "SHARE": rows.share,
        "WEIGHTS": rows.weights,
        "ADDED": rows.added.sum(axis=1),
        "FROM_GIVEN": Sparse(shifted(task.from_given, origin.given, results)),
        "HESSIAN": Sparse(np.triu(task.hessian)),
        "HESSIAN_DIAGONAL": np.diag(task.hessian),
        "ROWS": Sparse(task.rows),
        "CONES": Sparse(task.cones.reshape(-1, signals.n_decisions), whole_rows=True),
        "SHIFT": Sparse(task.shift),
    }


def _solver(design: Design, precision: Precision) -> Tables:
    branching = qp.BRANCHING_TOLERANCE * bool(design.on_off.channels)
    return {
        **_constants(fast),
        **_constants(selection),
        "RESOLUTION": _RESOLUTION,
        "EPSILON": float(np.finfo(precision.dtype).eps),
        "QP_ITERATIONS": _qp_iterations(design),
        "TINY": precision.tiny,
        "ROUNDING": precision.rounding,
        "PRIMAL_TOLERANCE": max(precision.primal_tolerance, branching),
        "STIFFNESS": fast.FastSolver(design.problem).stiffness,
    }


def _qp_iterations(design: Design) -> int:
    task = design.problem
    return qp.iteration_limit(len(task.hessian) + len(task.inputs.rows) + len(task.rows))
