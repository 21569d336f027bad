"""Building a controller: from dynamics and options to the arrays that a step needs."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ddmpc.arguments import Array, shallow
from ddmpc.controllers.estimator.extended import ExtendedEstimator
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.estimator.models import FilterModel, filter_model
from ddmpc.controllers.input_checks import check_inputs
from ddmpc.controllers.linear_loop import control_law
from ddmpc.controllers.linearisation import Linearisation, check_supported
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.costs import cost_gradient
from ddmpc.controllers.plan.feedback import MarginFeedback
from ddmpc.controllers.plan.input_limits import InputLimits
from ddmpc.controllers.plan.margins import Tightening, bands, chance_radius
from ddmpc.controllers.plan.on_off import OnOff
from ddmpc.controllers.plan.output_limits import OutputLimits
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.plan.signals import Signals
from ddmpc.controllers.solvers.selection import make_solver
from ddmpc.controllers.step.advance import Constants
from ddmpc.controllers.step.forecast import FAULT_CODES, POSSIBLE, Possible
from ddmpc.controllers.step.nonlinear import RealTimeIteration
from ddmpc.controllers.step.primitives import MOST
from ddmpc.controllers.step.settings import (
    OutputLevels,
    Prices,
    Settings,
    input_bounds,
    output_levels,
    prices_of,
    settings_of,
)
from ddmpc.controllers.target.steady_state import SteadyStates, TargetProblem
from ddmpc.controllers.thresholds import thresholds_for
from ddmpc.controllers.weights import quickness_for, with_assigned_Q, with_weights
from ddmpc.errors import SettingError
from ddmpc.linalg import single_thread

_VALUES = {"u_bounds", "du_bounds", "u_polytope", "y_bounds", "y_polytope", "u_reference", "price"}
_WEIGHTS = ("Q", "R", "R_move")


class Reserve(NamedTuple):
    """What a design keeps ready for output limits that its options lack, as in a schedule.

    Attributes:
        rows: The directions that get rows even while they have no finite level.
        near: The least count of limits that the margins allow to be near at once.
    """

    rows: np.ndarray | None = None
    near: int = 0


class Design:
    """All of a controller that does not change from step to step. A new setting makes a new one.

    Args:
        fit: The estimator's model, if it is known already.

    Attributes:
        options: As given, with omitted weights filled in.
        dynamics: As given, with the errors that the estimator leaves.
        chosen, measured: The input columns that the controller chooses, and the others.
        constants, settings: The two arguments of the step that come from the design.
        law: What the plan comes to while no limit is active.
        may_offset: Whether R can hold the target off the reference.
        linearisation: None, unless the model is nonlinear and all the rest is for its mean.
        radius, near, bands: κ, the count of limits that it allows for, and what that is told by.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        options: Options,
        reserve: Reserve | None = None,
        fit: FilterModel | None = None,
    ) -> None:
        keep, self._near = reserve or Reserve()
        self.source, loads = dynamics, options.disturbance_observer
        self.chosen, self.measured = options.chosen(dynamics), list(options.disturbances)
        self.measured_names = tuple(dynamics.input_names[i] for i in self.measured)
        if dynamics.curved:
            check_supported(options)
        with single_thread():
            fit = fit or filter_model(dynamics, loads)
            dynamics, kind = fit.dynamics, ExtendedEstimator if dynamics.curved else Estimator
            estimator = kind(dynamics, fit, self.chosen, loads, options.reject_outliers)
            self.estimator = estimator
            self.signals = signals = Signals(dynamics, options, estimator)
            self.dynamics = dynamics = estimator.with_own_error(dynamics)
            self.options = options = with_weights(options, dynamics, signals, estimator)

            self.on_off = OnOff(options, self.chosen, signals)
            self._read_values(rates=False)
            rows = Tightening(self.outputs, signals, dynamics, self.radius, options, keep)
            costs = cost_gradient(options, signals, dynamics)
            self.problem = Problem(dynamics, signals, costs, self.inputs, rows, options.bill_weight)
            self.steady_states = SteadyStates(options, dynamics, estimator, signals)
            anchor = self.steady_states.best[: len(self.chosen)] if options.offset_free else None
            self.law = control_law(costs, signals, anchor)
            estimator.slow_to(quickness_for(options, dynamics, estimator, self.law))
            self.target = TargetProblem(self.steady_states, self.problem)
            self.solver = make_solver(self.problem, options)
            self.linearisation, self.feedback = None, None
            if dynamics.curved:
                self.linearisation = Linearisation(options, dynamics, estimator, signals, costs)
            if options.confidence is not None and len(rows.scale):
                self.feedback = MarginFeedback(rows, dynamics, estimator, options)
            self.constants, self.settings = self._constants(), self._settings()
        self.may_offset = signals.has_tail and not options.offset_free and bool(np.any(options.R))

    def changed(self, **values: Any) -> Self:
        """The design with these options. New values of the limits cost next to nothing."""
        if any(values.get(weight, 0) is None for weight in _WEIGHTS):
            raise SettingError("Assign a value. Weights are chosen only for a new controller.")
        options = self.options.changed(self.dynamics, **values)
        if values.keys() == {"u_reference"}:  # a safety filter assigns it at every step
            new = shallow(self)
            new.options = options.with_u_reference(self.dynamics)
            new.u_reference = np.asarray(new.options.u_reference)
            new.settings = self.settings._replace(u_reference=new.u_reference)
            return new
        if "Q" in values:
            options = with_assigned_Q(options, self.inputs.scale)
        near = 0 if "y_bounds" in values else self._near
        if values.keys() <= _VALUES and (options.price is None) == (self.options.price is None):
            new = shallow(self)
            new.options, new._near = options.with_u_reference(self.dynamics), near
            new._read_values(self.inputs.has_rates)
            if np.isinf(new.outputs.levels).all():
                new.radius, new._near = self.radius, self.near
            if self.problem.accepts(new.inputs, new.outputs) and new.radius == self.radius:
                new.problem = self.problem.with_inputs(new.inputs)
                new.constants = replace(self.constants, problem=new.problem)
                new.settings = new._settings()
                return new
        return self.rebuilt(self.source, options, self.reserve._replace(near=near))

    @property
    def reserve(self) -> Reserve:
        """With this, another design has the rows and the margins of this one."""
        return Reserve(self.problem.tightening.used, self._near)

    def rebuilt(self, dynamics: Dynamics, options: Options, reserve: Reserve | None = None) -> Self:
        """A design that keeps this one's `reserve`."""
        fit = self.estimator.fit if dynamics is self.source else None
        return type(self)(dynamics, options, reserve or self.reserve, fit)

    def ready_for(self, prices: Array | None, bounds: Array | None) -> Self:
        """This design, or one that is built again because it lacks what these schedules need."""
        design = (
            self.changed(price=0) if prices is not None and self.options.price is None else self
        )
        if bounds is None:
            return design
        outputs, used = design.outputs.scheduled(bounds), design.problem.tightening.used
        near = outputs.count(design.bands)
        enough = near <= design.near or design._radius(near) <= design.radius
        if enough and design.problem.tightening.accepts(outputs):
            return design
        reserve = Reserve(used | np.isfinite(outputs.levels).any(axis=0), max(near, design.near))
        return design.rebuilt(design.source, design.options, reserve)

    def scheduled(self, prices: Array | None, bounds: Array | None) -> Settings:
        """The settings for one step, with these rows of prices and of (high, −low) from now on."""
        inputs, levels, priced, u_reference = self.settings[:4]
        if bounds is not None:
            levels = self._levels(self.outputs.scheduled(bounds[: self.signals.length]))
        return settings_of(
            inputs, levels, priced if prices is None else self._prices(prices), u_reference
        )

    def _constants(self) -> Constants:
        options, dynamics, estimator = self.options, self.dynamics, self.estimator
        thresholds, nonlinear = None, None
        if dynamics.model is not None:
            thresholds = thresholds_for(options, dynamics, estimator, self.problem)
        if self.linearisation is not None:
            assert isinstance(estimator, ExtendedEstimator)
            nonlinear = RealTimeIteration(self.linearisation, estimator, self.solver.cold)
        # With a model that is given and no loads, the plan keeps the reference, and so is the
        # optimum of the cost as stated.
        learnt = dynamics.data is not None or options.disturbance_observer
        mean, std = (
            dynamics.scales.input_mean[self.measured],
            estimator.scales[dynamics.n_outputs :],
        )
        jumps = np.abs(mean) + POSSIBLE * np.array(std)
        weighed = np.any(np.asarray(options.Q), axis=0) | self.signals.divergence.any(axis=(0, 2))
        if options.Q_terminal is not None:
            weighed |= np.any(options.Q_terminal, axis=0)
        return Constants(
            estimator=estimator,
            possible=Possible(jumps.tolist(), np.outer(FAULT_CODES, np.ones(len(mean)))),
            feedback=self.feedback,
            target=self.target,
            problem=self.problem,
            solver=self.solver,
            thresholds=thresholds,
            nonlinear=nonlinear,
            input_mean=dynamics.scales.input_mean,
            chosen=np.array(self.chosen, np.intp),
            measured=np.array(self.measured, np.intp),
            columns=np.argsort(self.chosen + self.measured),
            max_dropped=min(options.max_dropped, MOST),
            weighed=weighed | bool(options.own_terms),
            moves_reference=self.signals.has_tail and learnt,
            offset_free=options.offset_free,
        )

    def _settings(self) -> Settings:
        price = self.options.price
        prices = Prices(np.zeros(0), 0) if price is None else self._prices(np.atleast_2d(price))
        return settings_of(self._bounds, self._levels(self.outputs), prices, self.u_reference)

    def _levels(self, limits: OutputLimits) -> OutputLevels:
        used = limits.levels[: self.signals.length, self.problem.tightening.used]
        return output_levels(self.problem, self._table(used))

    def _prices(self, rows: Array) -> Prices:
        return prices_of(self.problem, self._table(rows))

    def _table(self, rows: Array) -> Array:
        """A row for each step of the plan, with the last one held."""
        return rows.take(np.arange(self.signals.length), axis=0, mode="clip")

    def _read_values(self, rates: bool) -> None:
        options, model = self.options, self.dynamics.model
        self.inputs = inputs = InputLimits(options, self.signals, self.on_off, rates)
        self._bounds = input_bounds(inputs, inputs.box, inputs.rates, inputs.polytope[1])
        check_inputs(inputs, self._bounds)
        self.outputs = OutputLimits(options, self.dynamics)
        self.u_reference: Array = np.asarray(options.u_reference)
        self.bands = np.zeros(self.dynamics.n_outputs)
        if model is not None and options.confidence is not None:
            self.bands = bands(model, options.confidence, options.scope)
        self.near = max(self.outputs.count(self.bands), self._near)
        self.radius = self._radius(self.near)

    def _radius(self, near: int) -> float:
        model, options = self.dynamics.model, self.options
        if model is None or options.confidence is None:
            return 0.0
        return chance_radius(model, options.confidence, options.scope, near)
