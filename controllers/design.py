"""Building a controller: from dynamics and options to the arrays that a step needs."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.estimation.back_off import MarginFeedback
from ddmpc.controllers.estimation.monitor import InnovationTest
from ddmpc.controllers.estimation.observer import Observer
from ddmpc.controllers.estimation.sensors import Sensors
from ddmpc.controllers.options import Options
from ddmpc.controllers.problem import Problem
from ddmpc.controllers.signals import Signals
from ddmpc.controllers.solvers.selection import make_solver
from ddmpc.controllers.tail import Tail
from ddmpc.controllers.terms.costs import residuals
from ddmpc.controllers.terms.limits import InputLimits, OutputLimits
from ddmpc.controllers.terms.tightening import Tightening, chance_radius
from ddmpc.controllers.tuning import with_weights
from ddmpc.errors import SettingError
from ddmpc.linalg import single_thread

_LIMITS = {"u_bounds", "du_bounds", "y_bounds", "y_polytope"}
_WEIGHTS = ("Q", "R", "R_move")


class Design:
    """All of a controller that does not change from step to step. A new setting makes a new one.

    Args:
        keep: Directions of output limits that get rows even while they have no finite level.

    Attributes:
        options: As given, with omitted weights filled in.
        dynamics: As given, with the disturbance observer's noise added to the model's errors.
        chosen, measured: The input columns that the controller chooses, and the others.
        applied, forecast: Where the last values of those lie in the observer's estimate.
        may_offset: Whether R can hold the target off the reference.
        radius: κ.
    """

    def __init__(self, dynamics: Dynamics, options: Options, keep: np.ndarray | None = None):
        self.source, observed = dynamics, options.disturbance_observer
        self.chosen, self.measured = options.chosen(dynamics), list(options.disturbances)
        self.measured_names = tuple(dynamics.input_names[i] for i in self.measured)
        with single_thread():
            self.observer = observer = Observer(dynamics, self.chosen, observed)
            self.test = None
            if (model := dynamics.model) is not None:
                fixed = model.error_model.fixed + observer.covariance
                model = replace(model, error_model=replace(model.error_model, fixed=fixed))
                dynamics = replace(dynamics, model=model)
                self.test = InnovationTest(dynamics, observer)
            self.dynamics = dynamics
            self.sensors = Sensors(dynamics, observer, self.measured, options.reject_outliers)
            tail = Tail(dynamics, self.chosen) if options.long_run else None
            self.signals = signals = Signals(dynamics, self.chosen, observed, tail)
            self.options = options = with_weights(options, dynamics, signals, observer)

            self._read_limits()
            tightening = Tightening(
                self.outputs, signals, dynamics, self.radius, options.scope, keep
            )
            problem = Problem(dynamics, signals, residuals(options, signals, dynamics), tightening)
            self.problem = problem.within(self.inputs, self.outputs)
            self.solver = make_solver(self.problem, options)
        applied = np.arange(len(observer.transition))[-dynamics.n_inputs :]
        self.applied, self.forecast = applied[self.chosen], applied[self.measured]
        self._first = dynamics.scales.input_mean[self.chosen], dynamics.input_scale[self.chosen]
        self.may_offset = signals.has_tail and not options.offset_free and bool(np.any(options.R))
        self._needed = min(len(self.chosen), np.any(np.asarray(options.Q), axis=0).sum())
        self.feedback = None
        if options.margin_feedback and options.confidence is not None and len(tightening.scale):
            level, shared = 1 - options.confidence, options.scope != "constraint"
            self.feedback = MarginFeedback(tightening, dynamics, observer, level, shared)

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
                new.problem = self.problem.within(new.inputs, new.outputs)
                return new
        return self.rebuilt(self.source, options)

    def rebuilt(self, dynamics: Dynamics, options: Options) -> Self:
        """A design that keeps the rows of this one's limits."""
        return type(self)(dynamics, options, self.problem.tightening.used)

    def first_input(self, x: Array, previous: Array) -> Array:
        """The input to apply for the decisions x."""
        center, scale = self._first
        return self.inputs.clip_first(center + scale * x[: len(previous)], previous)

    def saturated(self, u: Array) -> bool:
        """Whether inputs at their bounds leave fewer free ones than there are outputs to track."""
        low, high = self.inputs.box[:, 0].tolist()
        rounding = (1e-6 * self.signals.input_scale[: len(u)]).tolist()
        each = zip(low, u.tolist(), high, rounding, strict=True)
        return sum([a + gap < value < b - gap for a, value, b, gap in each]) < self._needed

    def _read_limits(self) -> None:
        options, model = self.options, self.dynamics.model
        self.inputs = InputLimits(options, self.dynamics, self.signals.times)
        self.outputs = OutputLimits(options, self.dynamics)
        self.u_reference: Array = np.asarray(options.u_reference)
        self.radius = 0.0
        if model is not None and options.confidence is not None:
            self.radius = chance_radius(model, options.confidence, options.scope, self.outputs)
