"""Building a controller: from dynamics and options to the arrays that a step needs."""

import copy
from typing import Any, Self

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.estimator.models import FilterModel, filter_model
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.costs import residuals
from ddmpc.controllers.plan.feedback import MarginFeedback
from ddmpc.controllers.plan.limits import InputLimits, OutputLimits
from ddmpc.controllers.plan.margins import Tightening, chance_radius, with_filtered_window
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.plan.signals import Signals
from ddmpc.controllers.solvers.selection import make_solver
from ddmpc.controllers.target.steady_state import Aim, SteadyStates, TargetProblem
from ddmpc.controllers.weights import with_weights
from ddmpc.errors import SettingError
from ddmpc.linalg import single_thread

_LIMITS = {"u_bounds", "du_bounds", "y_bounds", "y_polytope"}
_WEIGHTS = ("Q", "R", "R_move")


class Design:
    """All of a controller that does not change from step to step. A new setting makes a new one.

    Args:
        keep: Directions of output limits that get rows even while they have no finite level.
        fit: The estimator's model, if it is known already.

    Attributes:
        options: As given, with omitted weights filled in.
        dynamics: As given, with the errors that the estimator leaves.
        chosen, measured: The input columns that the controller chooses, and the others.
        applied, forecast: Where the last values of those lie in the estimate.
        moves_reference: Whether the plan is pointed at the target. With a model that is given and
            no loads, it keeps the reference, and so is the optimum of the cost as stated.
        may_offset: Whether R can hold the target off the reference.
        radius: κ.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        options: Options,
        keep: np.ndarray | None = None,
        fit: FilterModel | None = None,
    ) -> None:
        self.source, loads = dynamics, options.disturbance_observer
        self.chosen, self.measured = options.chosen(dynamics), list(options.disturbances)
        self.measured_names = tuple(dynamics.input_names[i] for i in self.measured)
        with single_thread():
            fit = fit or filter_model(dynamics, loads)
            estimator = Estimator(dynamics, fit, self.chosen, loads, options.reject_outliers)
            self.estimator = estimator
            self.signals = signals = Signals(dynamics, self.chosen, estimator, options.long_run)
            self.dynamics = dynamics = with_filtered_window(dynamics, estimator, signals.support)
            self.options = options = with_weights(options, dynamics, signals, estimator)

            self._read_limits()
            rows = Tightening(self.outputs, signals, dynamics, self.radius, options.scope, keep)
            self.problem = Problem(dynamics, signals, residuals(options, signals, dynamics), rows)
            self.steady_states = SteadyStates(options, dynamics, estimator, signals)
            self.target = TargetProblem(self.steady_states, self.problem)
            self._set_limits()
            self.solver = make_solver(self.problem, options)
            self.feedback = None
            if options.confidence is not None and len(rows.scale):
                self.feedback = MarginFeedback(rows, dynamics, estimator, options)
        applied = np.arange(estimator.size)[-dynamics.n_inputs :]
        self.applied, self.forecast = applied[self.chosen], applied[self.measured]
        self._first = np.c_[dynamics.scales.input_mean, dynamics.input_scale][self.chosen].tolist()
        p, at = dynamics.n_outputs, signals.reference_at
        self._aimed = [
            (slice(start, at.stop), np.arange(at.stop - start) % p - p)
            for start in range(at.start, at.stop + 1, p)
        ]
        self.moves_reference = signals.has_tail and (dynamics.data is not None or loads)
        self.may_offset = signals.has_tail and not options.offset_free and bool(np.any(options.R))

    def changed(self, **values: Any) -> Self:
        """The design with these options. New values of the limits cost next to nothing."""
        if any(values.get(weight, 0) is None for weight in _WEIGHTS):
            raise SettingError("Assign a value. Weights are chosen only for a new controller.")
        options = self.options.changed(self.dynamics, **values)
        if values.keys() <= _LIMITS | {"u_reference"}:
            new = copy.copy(self)
            new.options = options.with_u_reference(self.dynamics)
            new._read_limits()
            if np.isinf(new.outputs.levels).all():
                new.radius = self.radius
            if self.problem.accepts(new.inputs, new.outputs) and new.radius == self.radius:
                new._set_limits()
                return new
        return self.rebuilt(self.source, options)

    def rebuilt(self, dynamics: Dynamics, options: Options) -> Self:
        """A design that keeps the rows of this one's limits."""
        fit = self.estimator.fit if dynamics is self.source else None
        return type(self)(dynamics, options, self.problem.tightening.used, fit)

    def aim(self, given: Array, held: int, warm: Any) -> Aim:
        """Find the steady-state target, and point `given`, an `Instance`'s, at it.

        Args:
            held: The first of the plan's times from which the reference is constant. Before that it
                is no steady state's, and stays as it is.
        """
        aim, signals = self.target.solve(given, warm), self.signals
        if self.moves_reference:
            where, which = self._aimed[held]
            given[where] = aim.values[which]
        if self.options.offset_free:
            given[signals.u_reference_at] = aim.values[: len(self.chosen)]
        return aim

    def first_input(self, x: Array, previous: Array) -> Array:
        """The input to apply for the decisions x."""
        each = zip(self._first, x[: len(previous)].tolist(), strict=True)
        return self.inputs.clip_first([mean + scale * v for (mean, scale), v in each], previous)

    def _set_limits(self) -> None:
        self.problem = self.problem.within(self.inputs, self.outputs)
        levels = self.outputs.levels[-1, self.problem.tightening.used]
        self.target = self.target.within(self.inputs.box[:, -1], levels)

    def _read_limits(self) -> None:
        options, model = self.options, self.dynamics.model
        self.inputs = InputLimits(options, self.dynamics, self.signals.times)
        self.outputs = OutputLimits(options, self.dynamics)
        self.u_reference: Array = np.asarray(options.u_reference)
        self.radius = 0.0
        if model is not None and options.confidence is not None:
            self.radius = chance_radius(model, options.confidence, options.scope, self.outputs)
