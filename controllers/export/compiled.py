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
from ddmpc.controllers.export import build, daqp_source
from ddmpc.controllers.export.library import Handle
from ddmpc.controllers.export.origin import Origin
from ddmpc.controllers.export.precision import precision_for
from ddmpc.controllers.export.replay import STATUSES
from ddmpc.controllers.export.sources import controller_files, exportable
from ddmpc.controllers.export.translation import TranslatedStep, decoded, dtype_of
from ddmpc.controllers.health.faults import Fault, faults_of
from ddmpc.controllers.last_step import Step
from ddmpc.controllers.plan.result import Plan, Status
from ddmpc.controllers.runtime.loop import lost_sensors, scheduled
from ddmpc.controllers.runtime.schedule import NO_RULES, Lookahead, Rules
from ddmpc.controllers.runtime.state import begin, with_options
from ddmpc.controllers.step.margins import Margin
from ddmpc.controllers.step.sensors import Sensor
from ddmpc.controllers.translator.values import Type
from ddmpc.data import Trajectory
from ddmpc.errors import DataError, SettingError
from ddmpc.linalg import single_thread
from ddmpc.storage import FilePath

logger = logging.getLogger(__name__)

_KINDS = "u_bounds", "du_bounds", "y_bounds", "y_polytope", "u_polytope"  # as in ddmpc_limit
_SENSOR_LOST = -1


class Layout(NamedTuple):
    """That of the `Record` in c/binding.c, and what is needed to read it."""

    record: np.dtype
    solution: Type
    origin: Origin


class CompiledStep(NamedTuple):
    """What one call of `act` came to, with the bytes of its `Record`."""

    design: Design
    rules: Rules
    layout: Layout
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
        return bool(self.part("report")["set_aside"].any())

    @property
    def imprecise(self) -> bool:
        """Whether rounding may have moved the inputs from those of exact arithmetic."""
        return bool(self.part("imprecise"))

    @property
    def faults(self) -> tuple[Fault, ...]:
        """As in `Monitor`."""
        names = self.design.dynamics.output_names + self.design.measured_names
        return faults_of(self.part("report")["faults"].tolist(), names)

    def part(self, name: str) -> Any:
        """A field of the record."""
        return np.frombuffer(self.content, self.layout.record)[name][0]

    def plan(self) -> Plan:
        """The plan in the user's units."""
        design, layout, report = self.design, self.layout, self.part("report")
        solution = layout.origin.restored(decoded(layout.solution, self.part("solution")))
        feedback = np.c_[report["back_off"], report["widening"]][design.problem.tightening.used]
        plan = Step(
            design=design,
            settings=design.scheduled(*self.rules.in_force(design)),
            solution=solution._replace(u=self.part("u")),
            margins=[Margin(q, 0, 0, 0, widening) for q, widening in feedback.tolist()],
            sensors=[Sensor(int(missed)) for missed in report["set_aside"]],
            solver="daqp",
            solve_time=self.solve_time,
        ).plan()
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
            step = TranslatedStep(design, self._precision)
        sources = controller_files(design, self._precision, step)
        self._handle = Handle(build.library(sources, daqp_source.files(daqp), self._precision))
        fields = [("u", float, (len(design.chosen),)), ("imprecise", np.intc)]
        fields += [("missed", np.intc, (design.dynamics.n_outputs,))]
        parts = [
            (name, dtype_of(getattr(step, name), self._precision))
            for name in ("report", "solution")
        ]
        self._layout = Layout(np.dtype([*fields, *parts], align=True), step.solution, step.origin)
        assert self._handle.functions["record_size"]() == self._layout.record.itemsize
        self._buffer = ctypes.create_string_buffer(self._layout.record.itemsize)
        self._run = begin(design, None)  # of which only the design and the schedules are kept up
        self.reset()

    def reset(self, history: Trajectory | None = None) -> None:
        run = self._begun(history)
        u = y = np.zeros(0)
        if history is not None:
            history = self._matched(history)
            u, y = history.u, history.y
        if self._handle.call("reset", self._bytes(u), self._bytes(y), len(u)):
            raise DataError(f"history has an input beyond the range of {self._precision.dtype}.")
        self._send(run.rules)
        self._run = run
        self._last: CompiledStep | None = None

    def act(
        self,
        y: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
        price: ArrayLike | None = None,
        y_bounds: Bounds | None = None,
    ) -> Array:
        before, handle, last = self._run, self._handle, self._last
        reading = self._bytes(self._measurement(y))
        run = scheduled(before, reference, disturbance, price, y_bounds)
        design, rules = run.design, run.rules
        if design is not before.design:
            raise SettingError(
                "This schedule needs rows or margins that the compiled problem lacks. Compile "
                "a StochasticMPC that has a price, and y_bounds with the same sides."
            )
        if rules is not NO_RULES:
            if not self._send(rules):
                self._send(before.rules)
                raise SettingError(f"A schedule is beyond the range of {self._precision.dtype}.")
            run = run._replace(rules=rules.rest())
        ahead = self._preview(run.forecast) if design.measured else (None, 0)

        started = perf_counter()
        code = handle.functions["step"](
            handle.pointer, reading, *self._preview(run.reference), *ahead, self._buffer
        )
        elapsed = perf_counter() - started
        if code < _SENSOR_LOST:
            self._send(before.rules)
            raise SettingError(
                f"The reference or the disturbance is beyond the range of {self._precision.dtype}."
            )
        content = self._buffer.raw
        step = CompiledStep(design, rules, self._layout, content, STATUSES[code], elapsed)
        self.__dict__["_run"] = run
        if code == _SENSOR_LOST:
            raise lost_sensors(design, [Sensor(int(k)) for k in step.part("missed")])
        if step.status is Status.FAILED and not (last and last.status is Status.FAILED):
            logger.warning("Carrying on with the last good plan: DAQP found no solution.")
        self.__dict__["_last"] = step
        return np.frombuffer(content, float, len(design.chosen)).copy()

    def report_applied(self, u: ArrayLike, *, commanded: ArrayLike | None = None) -> None:
        sent = None if commanded is None else self._bytes(self._applied(commanded))
        if self._handle.call("report_applied", self._bytes(self._applied(u)), sent):
            raise SettingError(f"The applied input is beyond the range of {self._precision.dtype}.")

    reset.__doc__ = PredictiveController.reset.__doc__
    act.__doc__ = PredictiveController.act.__doc__
    report_applied.__doc__ = PredictiveController.report_applied.__doc__

    @property
    def last_step(self) -> CompiledStep | None:  # type: ignore[override]
        """A cheap record of the last step, with `status`, `dropped` and a method `plan`."""
        return self._last

    @property
    def overridden(self) -> tuple[str, ...]:
        """The names of the inputs that `report_applied` shows not to follow their commands."""
        if self._last is None:
            return ()
        each = zip(
            self._run.design.inputs.names, self._last.part("report")["overridden"], strict=True
        )
        return tuple(name for name, flag in each if flag)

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
        vars(self).update(
            state, _buffer=ctypes.create_string_buffer(state["_layout"].record.itemsize)
        )

    def _change(self, **values: Any) -> None:
        (name,), run = values, with_options(self._run, values)
        if (new := run.design).solver is not self._run.design.solver:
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
        self._run = run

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
