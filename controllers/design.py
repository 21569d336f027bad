"""Building a controller: from dynamics and options to the arrays that a step needs."""

from typing import Any, NamedTuple, Self

import numpy as np

from ddmpc.arguments import Array, shallow
from ddmpc.controllers.estimator.extended import ExtendedEstimator
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.estimator.models import FilterModel, filter_model
from ddmpc.controllers.linearisation import Linearisation, check_supported
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.costs import cost_gradient
from ddmpc.controllers.plan.course import Path
from ddmpc.controllers.plan.feedback import MarginFeedback
from ddmpc.controllers.plan.input_limits import InputLimits
from ddmpc.controllers.plan.margins import Tightening, bands, chance_radius, with_filtered_window
from ddmpc.controllers.plan.on_off import OnOff
from ddmpc.controllers.plan.output_limits import OutputLimits
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.plan.signals import Signals
from ddmpc.controllers.solvers.selection import make_solver
from ddmpc.controllers.target.steady_state import Aim, SteadyStates, TargetProblem
from ddmpc.controllers.weights import with_assigned_Q, with_weights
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
        applied, forecast: Where the last values of those lie in the estimate.
        moves_reference: Whether the plan is pointed at the target. With a model that is given and
            no loads, it keeps the reference, and so is the optimum of the cost as stated.
        may_offset: Whether R can hold the target off the reference.
        linearisation: None, unless the model is nonlinear and all the rest is for its mean.
        radius, near, bands: κ, the count of limits that it allows for, and what that is told by.
        prices: As v has them, which is `averaging` times those at each step.
        settled: The first of the plan's times from which prices and output limits are constant.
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
            kind = ExtendedEstimator if dynamics.curved else Estimator
            estimator = kind(dynamics, fit, self.chosen, loads, options.reject_outliers)
            self.estimator = estimator
            self.signals = signals = Signals(dynamics, options, estimator)
            self.dynamics = dynamics = with_filtered_window(dynamics, estimator, signals.support)
            self.options = options = with_weights(options, dynamics, signals, estimator)

            self.on_off = OnOff(options, self.chosen, signals)
            self.averaging = (signals.interpolation / signals.durations).T
            self._read_values(rates=False)
            rows = Tightening(self.outputs, signals, dynamics, self.radius, options, keep)
            costs = cost_gradient(options, signals, dynamics)
            self.problem = Problem(dynamics, signals, costs, self.inputs, rows)
            self.steady_states = SteadyStates(options, dynamics, estimator, signals)
            self.target = TargetProblem(self.steady_states, self.problem)
            self._set_limits()
            self.solver = make_solver(self.problem, options)
            self.linearisation, self.feedback = None, None
            if dynamics.curved:
                self.linearisation = Linearisation(options, dynamics, estimator, signals, costs)
            if options.confidence is not None and len(rows.scale):
                self.feedback = MarginFeedback(rows, dynamics, estimator, options)
        applied = np.arange(estimator.size)[-dynamics.n_inputs :]
        self.applied, self.forecast = applied[self.chosen], applied[self.measured]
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
        if values.keys() == {"u_reference"}:  # a safety filter assigns it at every step
            new = shallow(self)
            new.options = options.with_u_reference(self.dynamics)
            new.u_reference = np.asarray(new.options.u_reference)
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
                new._set_limits()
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
        design = self.changed(price=0) if prices is not None and not len(self.prices) else self
        if bounds is None:
            return design
        outputs, used = design.outputs.scheduled(bounds), design.problem.tightening.used
        near = outputs.count(design.bands)
        enough = near <= design.near or design._radius(near) <= design.radius
        if enough and design.problem.tightening.accepts(outputs):
            return design
        reserve = Reserve(used | np.isfinite(outputs.levels).any(axis=0), max(near, design.near))
        return design.rebuilt(design.source, design.options, reserve)

    def scheduled(self, prices: Array | None, bounds: Array | None) -> Self:
        """The design for one step, with these rows of prices and of (high, −low) from now on."""
        new = shallow(self)
        new._priced(self.options.price if prices is None else prices)
        if bounds is not None:
            new.outputs = self.outputs.scheduled(bounds[: self.signals.length])
            new._set_limits()
        new.settled = max(new._settling(prices), new._settling(new.outputs.levels))
        return new

    def holding(self, free: np.ndarray, previous: Array) -> Self:
        """The design for one step, with the inputs that are not `free` fixed."""
        new = shallow(self)
        new.inputs = self.inputs.holding(free, previous)
        new._set_limits()
        return new

    def along(self, path: Path, passes: int) -> Self:
        """The design for one step, with a nonlinear model linearised along this path."""
        new, linearisation = shallow(self), self.linearisation
        assert linearisation is not None
        new.problem = linearisation.problem(self.problem, path, passes)
        new.signals, new.target = new.problem.signals, linearisation.target(self.problem, path)
        return new

    def aim(self, given: Array, held: int, warm: Any) -> Aim:
        """Find the steady-state target, and point `given`, an `Instance`'s, at it.

        Args:
            held: The first of the plan's times from which all schedules are constant. Before that
                the reference is no steady state's, and stays as it is.
        """
        aim, signals = self.target.solve(given, warm), self.signals
        if self.moves_reference:
            where, which = self._aimed[held]
            given[where] = aim.values[which]
        if self.options.offset_free:
            given[signals.u_reference_at] = aim.values[: len(self.chosen)]
        return aim

    def _set_limits(self) -> None:
        self.problem = self.problem.within(self.inputs, self.outputs)
        self.target = self.target.within(self.problem)

    def _read_values(self, rates: bool) -> None:
        options, model = self.options, self.dynamics.model
        self.inputs = InputLimits(options, self.signals, self.on_off, rates)
        self.outputs = OutputLimits(options, self.dynamics)
        self.u_reference: Array = np.asarray(options.u_reference)
        self.bands = np.zeros(self.dynamics.n_outputs)
        if model is not None and options.confidence is not None:
            self.bands = bands(model, options.confidence, options.scope)
        self.near = max(self.outputs.count(self.bands), self._near)
        self.radius, self.settled = self._radius(self.near), self._settling(self.outputs.levels)
        self._priced(options.price)

    def _radius(self, near: int) -> float:
        model, options = self.dynamics.model, self.options
        if model is None or options.confidence is None:
            return 0.0
        return chance_radius(model, options.confidence, options.scope, near)

    def _priced(self, rows: Array | None) -> None:
        self.prices, signals = np.zeros(0), self.signals
        if rows is not None:
            rows = np.atleast_2d(rows).take(np.arange(signals.length), axis=0, mode="clip")
            means = self.averaging.dot(rows)
            if (weight := self.options.bill_weight) is not None:
                usual = max(signals.durations.dot(np.abs(means)) * self.inputs.scale)
                means *= weight * signals.length / (usual or 1)
            self.prices = means.ravel()

    def _settling(self, rows: Array | None) -> int:
        if rows is None or len(rows) == 1:
            return 0
        rows, times = rows[: self.signals.length], self.signals.times
        changes = (rows != rows[-1]).nonzero()[0]
        first = int(times.searchsorted(changes[-1] + 1)) if len(changes) else 0
        return first + (first == len(times) - 1)
