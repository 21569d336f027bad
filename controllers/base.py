"""The receding-horizon controller that all others in this package derive from."""

from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import FLOAT, Array, Bounds, as_array, per_channel
from ddmpc.controllers.design import Design
from ddmpc.controllers.labels import by_name, matched
from ddmpc.controllers.last_step import Step
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.result import Plan
from ddmpc.controllers.runtime.loop import lost_sensors, scheduled, stepped
from ddmpc.controllers.runtime.state import (
    LoopState,
    begin,
    restarted,
    with_applied,
    with_options,
)
from ddmpc.controllers.step.actuators import OVERRIDDEN
from ddmpc.data import Trajectory
from ddmpc.errors import AssignmentError, DataError

HISTORY = 1000  # rows; more than any window or filter remembers
T = TypeVar("T")


class Setting(Generic[T]):
    """An option that can be read back, and assigned between steps if it is `assignable`."""

    def __init__(self, doc: str, assignable: bool = True) -> None:
        self.__doc__, self.assignable = doc, assignable

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, controller: "PredictiveController", owner: type | None = None) -> T:
        if controller is None:
            return self
        return getattr(controller._run.design.options, self._name)

    def __set__(self, controller: "PredictiveController", value: Any) -> None:
        controller._change(**{self._name: value})


class PredictiveController:
    """Plans over a horizon, applies the first input, and plans again. Subclasses give the dynamics.

    The weights, the limits, `price` and `u_reference` may be assigned between steps. New values of
    a limit or a price cost next to nothing; anything else builds the problem again. Any other
    assignment raises.
    """

    Q: Setting[Array] = Setting("The weight on the tracking error, as a matrix.")
    R: Setting[Array] = Setting("The weight on the inputs, as a matrix.")
    R_move: Setting[Array] = Setting("The weight on the moves of the inputs, as a matrix.")
    u_reference: Setting[Array] = Setting("The input that R pulls toward.")
    u_bounds: Setting[tuple[Array, Array]] = Setting("(low, high) on the inputs; infinite if none.")
    u_polytope: Setting[tuple[Array, ...] | None] = Setting("(A, b) for A u ≤ b, or None.")
    price: Setting[Array | None] = Setting("The cost of a unit of each input for a step, or None.")
    on_off: Setting[tuple[int, ...]] = Setting("The input columns that are on or off.", False)
    min_run: Setting[tuple[int, ...]] = Setting("Their fewest samples between switches.", False)
    du_bounds: Setting[tuple[Array, Array]] = Setting("(low, high) on the moves of the inputs.")
    y_bounds: Setting[tuple[Array, Array]] = Setting("(low, high) on the outputs, untightened.")
    y_polytope: Setting[tuple[Array, ...] | None] = Setting("(A, b) for A y ≤ b, or None.")
    y_priority: Setting[Array | None] = Setting("The rank of each output's bounds, or None.")
    disturbances: Setting[tuple[int, ...]] = Setting("The input columns that are measured.", False)
    offset_free: Setting[bool] = Setting("Whether R leaves no steady-state error.", False)

    _run: LoopState
    _plan: tuple[Step, Plan] | None = None

    def __init__(self, dynamics: Dynamics, options: dict[str, Any]) -> None:
        self._commit(begin(Design(dynamics, Options.parse(dynamics, options)), None))

    def reset(self, history: Trajectory | None = None) -> None:
        """Start a new run, which keeps the reference, and forgets schedules and estimates.

        Args:
            history: Rows up to the previous sample, measured disturbances included, matched to the
                channels by name. With 50 rows or more, a running plant is taken over without a
                bump. Without it, the plant is taken to be at rest at the first measurement.
        """
        self._commit(self._begun(history))

    def act(
        self,
        y: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
        price: ArrayLike | None = None,
        y_bounds: Bounds | None = None,
    ) -> Array:
        """Take the newest measurement and return the input to apply now.

        A dict, a Series or a DataFrame is matched to the channels by name. If this raises or is
        interrupted, the controller is as it was before; only a sample with a lost sensor counts.

        A long schedule may be given at every step. From the second time on only the rows that the
        plan can see are read, and the others once a step is given none; leave them unchanged.

        Args:
            y: One value per output. NaN or a masked value marks a missing reading.
            reference: A scalar, one value per output, or rows of those to look ahead, the first
                for the next sample and the last held. None goes on with the last one given. If
                none ever was, it is zero where the log lies about zero, and otherwise refused.
            disturbance: The measured disturbances in the same forms, the first row acting now.
                Where that is missing or impossible, the last value is held. Beyond its end, a long
                forecast that keeps crossing its mean goes on at that mean.
            price: The prices of the chosen inputs in the same forms, the first row acting now.
            y_bounds: (low, high), each None or in the same forms, the first row for the next
                sample. This and `price` stand in for the settings of those names, until either is
                given or assigned again. Where the schedule has no limit, the setting's holds.
        """
        run = scheduled(self._run, reference, disturbance, price, y_bounds)
        return self._finish(stepped(run, self._measurement(y)))

    def report_applied(self, u: ArrayLike, *, commanded: ArrayLike | None = None) -> None:
        """Say which input really acted after the last `act`: a read-back, or a manual value.

        While an actuator follows, if only with an offset, a lag or coarse steps, its command counts
        as the input. Otherwise the next move starts from `u`. An input that ignores three moves in
        a row is `overridden`, and is planned around until it follows again.

        Args:
            commanded: What the actuators were sent, if not what `act` returned. In manual mode,
                or after a write that failed, that is `u` itself.
        """
        sent = None if commanded is None else self._applied(commanded)
        self._commit(with_applied(self._run, self._applied(u), sent))

    @property
    def overridden(self) -> tuple[str, ...]:
        """The names of the inputs that `report_applied` shows not to follow their commands."""
        each = zip(self._run.design.inputs.names, self._run.state.actuation.actuators, strict=True)
        return tuple(name for name, actuator in each if actuator.ignored == OVERRIDDEN)

    @property
    def plan(self) -> Plan | None:
        """The last `Plan`, or None before the first step."""
        if (step := self._run.step) is None:
            return None
        if (made := self._plan) is None or made[0] is not step:
            made = vars(self)["_plan"] = step, step.plan()
        return made[1]

    @property
    def last_step(self) -> Step | None:
        """A cheap record of the last step, with `status`, `dropped` and a method `plan`."""
        return self._run.step

    @property
    def horizon(self) -> int:
        """Steps that a `Plan` shows, each with its own input."""
        return self._run.design.dynamics.horizon

    @property
    def sample_time(self) -> float | None:
        """That of its log in seconds, or None if it is not known."""
        data = self._run.design.dynamics.data
        return None if data is None else data.sample_time

    def __repr__(self) -> str:
        return f"{type(self).__name__}(horizon={self.horizon})"

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(self)
        setting = getattr(kind, name, None)
        # A user's subclass may keep attributes of its own.
        own = not kind.__module__.startswith("ddmpc.") and name not in Options.__dataclass_fields__
        if (
            own
            or name.startswith("_")
            or getattr(setting, "assignable", False)
            or callable(setting)
        ):
            return super().__setattr__(name, value)
        allowed = [key for key in dir(kind) if getattr(getattr(kind, key), "assignable", False)]
        raise AssignmentError(
            f"{kind.__name__}.{name} cannot be assigned. Between steps you can set "
            f"{', '.join(allowed)}; for anything else, build a new controller."
        )

    def _commit(self, run: LoopState) -> None:
        self.__dict__["_run"] = run

    def _finish(self, run: LoopState) -> Array:
        if run.step is self._run.step:  # the filter goes on, so that it is ready when the sensor is
            self._commit(run)
            raise lost_sensors(run.design, run.state.estimate.sensors)
        assert run.step is not None
        u = run.step.solution.u.copy()
        self.__dict__["_run"] = run
        return u

    def _change(self, **values: Any) -> None:
        self._commit(with_options(self._run, values))

    def _begun(self, history: Trajectory | None) -> LoopState:
        return restarted(self._run, None if history is None else self._matched(history)[-HISTORY:])

    def _matched(self, history: Trajectory) -> Trajectory:
        dynamics = self._run.design.dynamics
        return matched(history, dynamics.input_names, dynamics.output_names, self.sample_time)

    def _applied(self, u: ArrayLike) -> Array:
        names, what = self._run.design.inputs.names, "The applied input"
        return per_channel(by_name(u, names, what), len(names), what)

    def _measurement(self, y: Any) -> Array:
        names = self._run.design.dynamics.output_names
        if type(y) is np.ndarray and y.dtype == FLOAT and y.shape == (len(names),):
            return y
        if np.ma.isMaskedArray(y):
            y = np.ma.filled(y.astype(float), np.nan)
        elif isinstance(y, list | tuple):
            y = [np.nan if reading is np.ma.masked else reading for reading in y]
        measured = as_array(by_name(y, names, "y", DataError), "y", DataError)
        if measured.size != len(names) or measured.ndim > 2:
            raise DataError(
                f"y must be the newest measurement, {len(names)} value(s), but has shape "
                f"{measured.shape}. Earlier samples go to reset(history)."
            )
        return measured.ravel()
