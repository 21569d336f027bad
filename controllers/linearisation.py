"""What a design on a nonlinear model works out anew at each step."""

import numpy as np
from scipy.sparse import csr_array

from ddmpc.arguments import Array, shallow
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.costs import Tracking
from ddmpc.controllers.plan.course import Course, Path
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.plan.restarts import Restarts
from ddmpc.controllers.plan.signals import Signals
from ddmpc.controllers.target.steady_state import SteadyStates, TargetProblem
from ddmpc.errors import UnsupportedError

# The target's model is linearised on a grid this fine, in the log's deviations, so that a settled
# loop finds it built already. What that misses of the curve is of the order of the square.
_GRID, _KEPT = 0.05, 32
# A bill has no curvature of its own, so its plans would jump between corners, each of which the
# next linearisation refutes. They are held near the last, as by Levenberg and Marquardt: at first
# as if a gain changed by a tenth over the log's deviation, and then three times as hard each pass.
_BEND, _FIRMER = 0.1, 3.0


class Linearisation:
    """The plan's problem along a plan, and the target's problem where that plan ends."""

    def __init__(
        self,
        options: Options,
        dynamics: Dynamics,
        estimator: Estimator,
        signals: Signals,
        costs: Array,
    ) -> None:
        assert dynamics.curved is not None and options.Q is not None
        self._curved, self._parts = dynamics.curved, (options, dynamics, estimator, signals)
        self.course = Course(dynamics.curved, signals, estimator)
        tracking = Tracking(options.Q, options.Q_terminal)
        self._roots = tracking.roots(signals.length)
        reference = (self._roots @ signals.reference).reshape(-1, signals.size)
        self._from_reference = csr_array(-2 * reference.T)
        self._other_costs = costs - tracking.gradient(signals, dynamics)
        count = signals.inputs.shape[1]
        self._bills = signals.prices * signals.input_scale[:count, None]
        self._durations = signals.durations.repeat(count)
        self._reference, self._size = csr_array(np.concatenate(signals.reference)), len(costs)
        self._usual_cost = np.diag(options.Q) @ dynamics.output_scale**2 + 1e-300
        inputs = dynamics.curved.model.z_range[:, dynamics.curved.model.order :]
        self.restarts = Restarts(signals, inputs[:, options.chosen(dynamics)])
        self._targets: dict[bytes, TargetProblem] = {}

    def problem(self, problem: Problem, path: Path, passes: int, damping: float) -> Problem:
        """`problem`, with the model linearised along this path, after so many `passes`.

        The cost gains ½·damping·‖x − the path's x‖², summed over all steps.
        """
        slopes = self.course.linearised(path)
        used = slopes.shape[-1]  # in v, the decisions are followed by a 1
        rows = (self._roots @ slopes).reshape(-1, used)
        costs = self._other_costs + (self._from_reference @ rows).T[:-1]
        costs[:, :used] += 2 * rows.T.dot(rows)[:-1]
        if len(self._bills):
            usual = np.abs(self._bills.dot(path.v)).mean(axis=0).max()
            damping += _BEND * _FIRMER**passes * usual
        if damping:
            costs[:, : used - 1] += np.diag(damping * self._durations)
            costs[:, used - 1] -= damping * self._durations * path.v[: used - 1]
        outputs = np.zeros((*path.outputs.shape, len(path.v)))
        outputs[..., :used] = slopes
        return problem.with_model(outputs, costs)

    def lacking_damping(self, problem: Problem, path: Path, foreseen: Array, step: Array) -> float:
        """The curvature that `problem` lacked along this step, if that is more than it had.

        Where a gain passes through zero, so does the curvature of a linearised cost, and its plans
        would jump to and fro across the extremum. The step led to `path`, and not to `foreseen`.
        """
        excess = self._tracking(path.v, path.outputs) - self._tracking(path.v, foreseen)
        expected = problem.cost_scale * step.dot(problem.hessian).dot(step) / 2
        return float(2 * excess / self._durations.dot(step**2)) if excess > expected else 0.0

    def cost(self, v: Array, outputs: Array) -> Array:
        """That of each plan `v` with these outputs, but for a constant in the inputs' terms."""
        x, other = v[..., : self._size], self._other_costs
        slope = v.dot(other.T) - x.dot(other[:, : self._size].T) / 2
        return self._tracking(v, outputs) + np.vecdot(x, slope)

    def last_error(self, v: Array, outputs: Array) -> float:
        """How far these outputs end from the reference, weighed by Q, in the log's deviations."""
        return float(np.sqrt(np.sum(self._errors(v, outputs)[-1] ** 2) / self._usual_cost))

    def _tracking(self, v: Array, outputs: Array) -> Array:
        return np.sum(self._errors(v, outputs) ** 2, axis=(-2, -1))

    def _errors(self, v: Array, outputs: Array) -> Array:
        reference = (self._reference @ v.T).T.reshape(outputs.shape)
        return np.matvec(self._roots, outputs - reference)

    def target(self, problem: Problem, path: Path) -> TargetProblem:
        """The target's problem, with the model linearised at the end of this path."""
        point = (path.end / _GRID).round() * _GRID
        if (target := self._targets.get(key := point.tobytes())) is None:
            options, dynamics, estimator, signals = self._parts
            local, mean = shallow(estimator), estimator.fit.model
            local.laws = mean.with_system(self._curved.system(point)).steady_laws()
            target = TargetProblem(SteadyStates(options, dynamics, local, signals), problem)
            self._targets = dict([*self._targets.items()][-_KEPT:]) | {key: target}
        return target


def check_supported(options: Options) -> None:
    """Refuse what needs a linear model."""
    refused = [*options.own_terms, *["on_off"] * bool(options.on_off)]
    refused += ['solver="cvxpy"'] * (options.solver == "cvxpy")
    if refused:
        raise UnsupportedError(
            f"A controller on a NonlinearPredictor does not support {refused[0]}. Do without it, "
            "or use MinMSEPredictor."
        )
