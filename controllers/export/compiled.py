"""The exported C controller, behind the interface of the Python one."""

import copy
import ctypes
import logging
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Bounds
from ddmpc.controllers.base import PredictiveController, Setting
from ddmpc.controllers.design import Design
from ddmpc.controllers.estimator.outliers import Channel
from ddmpc.controllers.export import build, daqp_source
from ddmpc.controllers.export.library import Handle
from ddmpc.controllers.export.origin import Origin
from ddmpc.controllers.export.precision import precision_for
from ddmpc.controllers.export.replay import STATUSES
from ddmpc.controllers.export.sources import controller_files, exportable
from ddmpc.controllers.health.faults import Fault, faults_of
from ddmpc.controllers.labels import matched
from ddmpc.controllers.plan.feedback import Margin
from ddmpc.controllers.plan.on_off import Dwell
from ddmpc.controllers.plan.result import Plan, Status
from ddmpc.controllers.runtime.loop import check_default_reference, lost_sensors, next_forecast
from ddmpc.controllers.runtime.schedule import NOT_GIVEN, Lookahead, Rules, following
from ddmpc.controllers.runtime.state import begin
from ddmpc.controllers.step import Step
from ddmpc.data import Trajectory
from ddmpc.errors import DataError, SettingError
from ddmpc.linalg import single_thread
from ddmpc.storage import FilePath

logger = logging.getLogger(__name__)

_KINDS = "u_bounds", "du_bounds", "y_bounds", "y_polytope", "u_polytope"  # as in ddmpc_limit
_SENSOR_LOST = -1


class CompiledStep(NamedTuple):
    """What one call of `act` came to, with the bytes of the `Record` in c/binding.c."""

    design: Design
    origin: Origin
    record: np.dtype
    content: bytes
    status: Status
    solve_time: float

    @property
    def set_aside(self) -> list[int]:
        """The outputs whose reading was missing or an outlier."""
        return self.part("missed").nonzero()[0].tolist()

    @property
    def dropped(self) -> bool:
        """As in `Plan`."""
        return bool(self.part("missed").any() or self.part("held").any())

    @property
    def faults(self) -> tuple[Fault, ...]:
        """As in `Monitor`."""
        return faults_of(list(map(int, self.part("faults"))), self.design.dynamics.output_names)

    def part(self, name: str) -> Array:
        """A field of the record."""
        return np.frombuffer(self.content, self.record)[name][0]

    def plan(self) -> Plan:
        """The plan in the user's units."""
        design, part, origin = self.design, self.part, self.origin
        dwells = tuple(Dwell(0, wait) for wait in part("waits")[design.on_off.channels])
        leeway = design.inputs.leeway(part("previous"), dwells)
        step = Step(
            design=design,
            instance=design.problem.instance(part("given") + origin.given, leeway),
            x=part("x"),
            u=part("u"),
            leeway=leeway,
            failed=self.status is Status.FAILED,
            set_aside=self.set_aside,
            margins=[Margin(q, 0, 0, 0, widening) for q, widening in part("margins")],
            reference=part("reference") + origin.outputs,
            target=part("target") + origin.target,
            solver="daqp",
            solve_time=self.solve_time,
            held=np.flatnonzero(part("held")).tolist(),
        )
        plan = step.plan()
        # In float32 an excess that C takes for rounding can be above Python's threshold.
        relaxations = () if self.status is Status.OPTIMAL else plan.relaxations
        return replace(plan, status=self.status, relaxations=relaxations)


class CompiledController(PredictiveController):
    """What `StochasticMPC.compile` returns: its C export, built and loaded.

    The levels of the limits, `price` and `u_reference` may be assigned between steps; the rest is
    fixed. It has no monitor but `last_step.faults`, and does not follow updates of the predictor.
    """

    Q: Setting[Array] = Setting("The weight on the tracking error, as a matrix.", False)
    R: Setting[Array] = Setting("The weight on the inputs, as a matrix.", False)
    R_move: Setting[Array] = Setting("The weight on the moves of the inputs, as a matrix.", False)
    y_priority: Setting[Array | None] = Setting("The rank of each output's bounds, or None.", False)
    confidence: Setting[float | None] = Setting("The probability with which limits hold.", False)
    scope: Setting[str] = Setting("What holds with that probability.", False)

    def __init__(self, design: Design, dtype: Any, daqp: FilePath | None) -> None:
        self._precision, design = precision_for(design, dtype), exportable(design)
        build.compiler()  # before anything is downloaded
        with single_thread():
            sources = controller_files(design, self._precision)
        self._handle = Handle(build.library(sources, daqp_source.files(daqp), self._precision))
        self._origin, self._record = Origin(design, self._precision), _record(design)
        self._buffer = ctypes.create_string_buffer(self._record.itemsize)
        self._run = begin(design, None)  # of which only the design and the rules are kept up
        self.reset()

    def reset(self, history: Trajectory | None = None) -> None:
        if "_last" in vars(self):
            self._run = self._run._replace(reference=self._last[1])
        run = self._begun(history)
        u = y = np.zeros(0)
        if history is not None:
            dynamics = run.design.dynamics
            history = matched(history, dynamics.input_names, dynamics.output_names, None)
            u, y = history.u, history.y
        if self._handle.call("reset", self._bytes(u), self._bytes(y), len(u)):
            raise DataError(f"history has an input beyond the range of {self._precision.dtype}.")
        self._send(run.rules)
        self._run = run
        # The last step, the reference, and the forecast if there has been one.
        self._last: tuple[CompiledStep | None, Lookahead, Lookahead | None]
        self._last = None, run.reference, run.forecast if run.estimate.samples else None

    def act(
        self,
        y: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
        price: ArrayLike | None = None,
        y_bounds: Bounds | None = None,
    ) -> Array:
        design, handle, as_bytes = self._run.design, self._handle, self._bytes
        (last, targets, forecast), times = self._last, design.signals.times
        reading = as_bytes(self._measurement(y))
        targets = following(targets, reference, times, design.dynamics.output_names, "reference")
        if targets.key == NOT_GIVEN:
            check_default_reference(design)
        ahead: tuple[bytes | None, int] = None, 0
        if design.measured or disturbance is not None:
            first = forecast is None
            forecast = next_forecast(design, forecast or self._run.forecast, disturbance, first)
            ahead = self._preview(forecast)
        rules = self._run.rules
        if price is not None or y_bounds is not None:
            rules = rules.given(price, y_bounds, design)
            if design.ready_for(*rules.in_force(design)) is not design:
                raise SettingError(
                    "This schedule needs rows or margins that the compiled problem lacks. Compile "
                    "a StochasticMPC that has a price, and y_bounds with the same sides."
                )
        if scheduled := rules.prices is not None or rules.bounds is not None:
            if not self._send(rules):
                self._send(self._run.rules)
                raise SettingError(f"A schedule is beyond the range of {self._precision.dtype}.")
            design = design.scheduled(*rules.in_force(design))

        started = perf_counter()
        code = handle.functions["step"](
            handle.pointer, reading, *self._preview(targets), *ahead, self._buffer
        )
        elapsed = perf_counter() - started
        content = self._buffer.raw
        step = CompiledStep(design, self._origin, self._record, content, STATUSES[code], elapsed)
        if scheduled and code >= _SENSOR_LOST:
            self._run = self._run._replace(rules=rules.rest())
        elif scheduled:
            self._send(self._run.rules)
        if code == _SENSOR_LOST:
            self._last = last, targets, forecast
            raise lost_sensors(design, [Channel(int(k)) for k in step.part("missed")])
        if code < 0:
            raise SettingError(
                f"The reference or the disturbance is beyond the range of {self._precision.dtype}."
            )
        if step.status is Status.FAILED and not (last and last.status is Status.FAILED):
            logger.warning("Carrying on with the last good plan: DAQP found no solution.")
        self.__dict__["_last"] = step, targets, forecast
        return np.frombuffer(content, float, len(design.chosen)).copy()

    def report_applied(self, u: ArrayLike, *, commanded: ArrayLike | None = None) -> None:
        if self._handle.call("report_applied", self._bytes(self._applied(u))):
            raise SettingError(f"The applied input is beyond the range of {self._precision.dtype}.")

    reset.__doc__ = PredictiveController.reset.__doc__
    act.__doc__ = PredictiveController.act.__doc__
    report_applied.__doc__ = PredictiveController.report_applied.__doc__

    @property
    def last_step(self) -> CompiledStep | None:  # type: ignore[override]
        """A cheap record of the last step, with `status`, `dropped` and a method `plan`."""
        return self._last[0]

    @property
    def plan(self) -> Plan | None:
        """The last `Plan`, or None before the first step. `solve_time` is the whole C step's."""
        return None if self.last_step is None else self.last_step.plan()

    def __repr__(self) -> str:
        return f"CompiledController(horizon={self.horizon}, dtype={self._precision.dtype.name!r})"

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # or both would step the same C controller

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_buffer": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _buffer=ctypes.create_string_buffer(state["_record"].itemsize))

    def _change(self, **values: Any) -> None:
        (name,), old = values, self._run.design
        new = old.changed(**values)
        if new.solver is not old.solver:
            raise SettingError(
                f"This {name} changes the rows or the margins of the compiled problem, not only "
                "its levels. Assign it to the StochasticMPC, and compile that again."
            )
        if name == "u_reference":
            code = self._handle.call("set_u_reference", self._bytes(new.u_reference))
        elif name == "price":
            price = new.options.price
            code = 0 if price is None else self._handle.call("set_price", self._bytes(price), 1)
        else:
            code = self._handle.call("set_limits", _KINDS.index(name), *self._sides(new, name))
        if code:
            raise SettingError(f"The compiled controller cannot take this {name}; compile again.")
        self._run = self._run._replace(design=new, rules=self._run.rules.without(values))

    def _send(self, rules: Rules) -> bool:
        """Give C these schedules, or the settings where there is none. Says if it took them."""
        design, call = self._run.design, self._handle.call
        sides, code = self._sides(design, "y_bounds"), 0
        if rules.bounds is not None:
            high, low = np.hsplit(rules.bounds[: design.signals.length], 2)
            sides = self._bytes(-low), self._bytes(high), len(low)
        if (price := design.options.price) is not None:
            rows = np.atleast_2d(price if rules.prices is None else rules.prices)
            code = call("set_price", self._bytes(rows[: design.signals.length]), len(rows))
        return not (code or call("set_limits", _KINDS.index("y_bounds"), *sides))

    def _sides(self, design: Design, name: str) -> tuple[bytes | None, bytes | None, int]:
        value = getattr(design.options, name)
        if name.endswith("polytope"):
            levels = None if value is None else np.atleast_2d(value[1])
            return (None, None, 1) if levels is None else (None, self._bytes(levels), len(levels))
        low, high = self._precision.inward(*np.atleast_2d(*value))
        return low.tobytes(), high.tobytes(), len(low)

    def _bytes(self, values: Array) -> bytes:
        return self._precision.cast(values).tobytes()

    def _preview(self, schedule: Lookahead) -> tuple[bytes, int]:
        rows = schedule.rows[: self._run.design.signals.length]
        return self._bytes(rows), len(rows)


def _record(design: Design) -> np.dtype:
    m, p, task = len(design.chosen), design.dynamics.n_outputs, design.problem
    shapes = {"u": m, "previous": m, "waits": m, "x": design.signals.n_inputs, "reference": p}
    shapes |= {"target": m + 2 * p, "given": task.from_given.shape[1], "faults": p, "missed": p}
    fields = [(name, float, (size,)) for name, size in shapes.items()]
    margins = "margins", float, (len(task.tightening.scale), 2)
    return np.dtype([*fields, ("held", float, (len(design.measured),)), margins])
