"""The receding-horizon loop that every controller in this package runs."""

from collections.abc import Sequence
from time import perf_counter
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import (
    Array,
    Bounds,
    as_count,
    as_positive,
    as_psd,
    frozen,
    per_channel,
)
from ddmpc.controllers.constraints import InputLimits, OutputLimits
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.objective import Objective
from ddmpc.controllers.observer import Observer
from ddmpc.controllers.plan import Plan
from ddmpc.controllers.planner import Planner
from ddmpc.controllers.preview import preview
from ddmpc.controllers.solvers import Extras, Term
from ddmpc.data import Trajectory
from ddmpc.errors import DataError, SettingError, UnsupportedError

_HISTORY = 1000  # rows; more than any window or filter remembers


class Options(TypedDict, total=False):
    """The keywords that all controllers take. `StochasticMPC` documents them."""

    u_bounds: Bounds | None
    y_bounds: Bounds | None
    du_bounds: Bounds | None
    y_polytope: tuple[ArrayLike, ArrayLike] | None
    u_reference: ArrayLike
    R_move: ArrayLike
    Q_terminal: ArrayLike | None
    disturbances: Sequence[int | str]
    offset_free: bool
    extra_cost: Term | None
    extra_constraints: Term | None
    solver: str
    time_limit: float | None
    max_dropped: int


class PredictiveController:
    """Plans over a horizon, applies the first input, and plans again. Subclasses give the dynamics.

    The limits and `u_reference` may be assigned between steps. Assigning new values costs next to
    nothing; only a kind of limit that was absent so far makes the problem be built again.

    Attributes:
        plan: The last `Plan`, or None before the first step.
        disturbances: The input columns that are measured, not chosen.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        Q: ArrayLike,
        R: ArrayLike,
        radius: float = 0.0,
        *,
        u_bounds: Bounds | None = None,
        y_bounds: Bounds | None = None,
        du_bounds: Bounds | None = None,
        y_polytope: tuple[ArrayLike, ArrayLike] | None = None,
        u_reference: ArrayLike = 0.0,
        R_move: ArrayLike = 0.0,
        Q_terminal: ArrayLike | None = None,
        disturbances: Sequence[int | str] = (),
        offset_free: bool = False,
        extra_cost: Term | None = None,
        extra_constraints: Term | None = None,
        solver: str = "auto",
        time_limit: float | None = None,
        max_dropped: int = 10,
    ) -> None:
        self.disturbances = _columns(disturbances, dynamics.input_names)
        self._chosen = [i for i in range(dynamics.n_inputs) if i not in self.disturbances]
        names = tuple(dynamics.input_names[i] for i in self._chosen)
        outputs, horizon = dynamics.n_outputs, dynamics.horizon
        self.u_reference = u_reference
        self._max_dropped = as_count(max_dropped, "max_dropped", 0)
        self._time_limit = np.inf if time_limit is None else as_positive(time_limit, "time_limit")
        self._offset_free = bool(offset_free)
        objective = Objective(
            Q=frozen(as_psd(Q, outputs, "Q")),
            R=frozen(as_psd(R, len(names), "R")),
            Q_terminal=as_psd(Q if Q_terminal is None else Q_terminal, outputs, "Q_terminal"),
            R_move=as_psd(R_move, len(names), "R_move"),
        )
        self._planner = Planner(
            dynamics=dynamics,
            radius=radius,
            chosen=self._chosen,
            corrected=self._offset_free,
            objective=objective,
            inputs=InputLimits.parse(names, horizon, u_bounds, du_bounds),
            outputs=OutputLimits.parse(dynamics.output_names, horizon, y_bounds, y_polytope),
            extras=Extras(extra_cost, extra_constraints),
            choice=solver,
        )
        self.reset()

    def reset(self, history: Trajectory | None = None) -> None:
        """Start a new run.

        Args:
            history: Rows up to the previous sample, measured disturbances included. Without it,
                the plant is taken to be at rest at the first measurement.
        """
        dynamics = self._planner.dynamics
        observer = Observer(dynamics, self._chosen, self._u_reference, self._offset_free)
        if history is not None:
            observer.replay(_recent(history, dynamics))
        self._observer = observer
        self._planner.reset()
        self.plan: Plan | None = None
        self._reference = np.zeros((self.horizon, dynamics.n_outputs))
        self._forecast = np.tile(observer.applied[list(self.disturbances)], (self.horizon, 1))

    def act(
        self,
        y: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
    ) -> Array:
        """Take the newest measurement and return the input to apply now.

        Args:
            y: One value per output. NaN marks a dropped sample.
            reference: A scalar, one value per output, or rows of those to look ahead, the first
                for the next sample and the last held. None keeps the last one; at first, zero.
            disturbance: The measured disturbances in the same forms, the first row acting now.
        """
        observer, planner = self._observer, self._planner
        y, dropped = observer.read(y, self._max_dropped)
        targets = preview(reference, self._reference, "reference")
        self._forecast = self._look_ahead(disturbance)
        self._reference = targets

        starting = observer.state is None
        if starting:
            observer.applied[list(self.disturbances)] = self._forecast[0]
        self._before_observing(y, dropped)
        state = observer.observe(y, dropped)
        previous = observer.applied[self._chosen]
        if starting:  # a guess must not make the first move break a rate limit
            previous = np.clip(previous, *planner.inputs.box[:, 0])
        known = [state, self._forecast.ravel(), targets.ravel(), previous, self._u_reference]
        if observer.offsets is not None:
            known[-1] = observer.offsets.settled_input[self._chosen]
            known.append(observer.offsets.corrections(planner.dynamics))

        deadline = perf_counter() + self._time_limit
        self.plan, w = planner.plan(np.concatenate(known), previous, self.plan, dropped, deadline)
        observer.expect(w)
        observer.override(self.plan.inputs[0])
        return self.plan.inputs[0].copy()

    def report_applied(self, u: ArrayLike) -> None:
        """Say which input was really applied after the last `act`, in manual mode or saturation."""
        self._observer.override(per_channel(u, len(self._chosen), "The applied input"))

    @property
    def horizon(self) -> int:
        """Steps planned ahead."""
        return self._planner.dynamics.horizon

    @property
    def Q(self) -> Array:
        """The weight on the tracking error, as a matrix."""
        return self._planner.objective.Q

    @property
    def R(self) -> Array:
        """The weight on u − u_reference, as a matrix."""
        return self._planner.objective.R

    @property
    def u_reference(self) -> Array:
        """The input that R pulls toward."""
        return self._u_reference

    @u_reference.setter
    def u_reference(self, value: ArrayLike) -> None:
        self._u_reference = frozen(per_channel(value, len(self._chosen), "u_reference"))

    @property
    def u_bounds(self) -> tuple[Array, Array]:
        """(low, high) on the inputs, infinite where there is no bound."""
        return self._planner.inputs.bounds

    @u_bounds.setter
    def u_bounds(self, bounds: Bounds | None) -> None:
        self._set_input_limits(bounds, self.du_bounds)

    @property
    def du_bounds(self) -> tuple[Array, Array]:
        """(low, high) on the change of the inputs from one step to the next."""
        return self._planner.inputs.rates

    @du_bounds.setter
    def du_bounds(self, rates: Bounds | None) -> None:
        self._set_input_limits(self.u_bounds, rates)

    @property
    def y_bounds(self) -> tuple[Array, Array]:
        """(low, high) on the outputs, before tightening."""
        return self._planner.outputs.bounds

    @y_bounds.setter
    def y_bounds(self, bounds: Bounds | None) -> None:
        self._set_output_limits(bounds, self.y_polytope)

    @property
    def y_polytope(self) -> tuple[Array, Array] | None:
        """(A, b) for the limits A y ≤ b, or None."""
        return self._planner.outputs.polytope

    @y_polytope.setter
    def y_polytope(self, polytope: tuple[ArrayLike, ArrayLike] | None) -> None:
        self._set_output_limits(self.y_bounds, polytope)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(horizon={self.horizon})"

    def _before_observing(self, y: Array, dropped: bool) -> None:
        """Called with each checked measurement, while the observer still holds the step before."""

    def _look_ahead(self, disturbance: ArrayLike | None) -> Array:
        if not self.disturbances:
            if disturbance is not None:
                raise SettingError(
                    "A disturbance was given, but the controller has disturbances=()."
                )
            return self._forecast
        if disturbance is None and self._observer.state is None:
            raise SettingError("The first act() needs disturbance=, the measured disturbances now.")
        return preview(disturbance, self._forecast, "disturbance")

    def _set_input_limits(self, bounds: Bounds | None, rates: Bounds | None) -> None:
        limits = InputLimits.parse(self._planner.inputs.names, self.horizon, bounds, rates)
        self._planner.set_limits(limits, self._planner.outputs)

    def _set_output_limits(
        self, bounds: Bounds | None, polytope: tuple[ArrayLike, ArrayLike] | None
    ) -> None:
        limits = OutputLimits.parse(self._planner.outputs.names, self.horizon, bounds, polytope)
        self._planner.set_limits(self._planner.inputs, limits)


def _columns(disturbances: Sequence[int | str], names: tuple[str, ...]) -> tuple[int, ...]:
    """The indices of the measured disturbances among the inputs."""
    given = [disturbances] if isinstance(disturbances, int | str) else list(disturbances)
    lookup: dict[int | str, int] = {}
    for index, name in enumerate(names):
        lookup |= {index: index, index - len(names): index, name: index}
    if unknown := [item for item in given if item not in lookup]:
        raise SettingError(f"disturbances {unknown} are not among the inputs {list(names)}.")
    columns = [lookup[item] for item in given]
    if columns != sorted(set(columns)):
        raise SettingError(f"List each of the disturbances once, in the order of {list(names)}.")
    if len(columns) == len(names):
        raise SettingError("Every input is listed in disturbances, which leaves none to choose.")
    return tuple(columns)


def _recent(history: Trajectory, dynamics: Dynamics) -> Trajectory:
    if not isinstance(history, Trajectory):
        raise UnsupportedError(f"history must be a Trajectory, not {type(history).__name__}.")
    if (history.n_inputs, history.n_outputs) != (dynamics.n_inputs, dynamics.n_outputs):
        raise DataError(
            f"history must have {dynamics.n_inputs} input(s), measured disturbances included, and "
            f"{dynamics.n_outputs} output(s), but has {history.n_inputs} and {history.n_outputs}."
        )
    return history[history.spans[-1].start :][-_HISTORY:]
