"""What the runner asks of a controller or an agent, and how it steps one."""

import copy
import inspect
from time import perf_counter
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Bounds, per_channel
from ddmpc.data import Trajectory
from ddmpc.errors import SettingError, UnsupportedError
from ddmpc.simulation.interface import Interface, Reading
from ddmpc.simulation.outputs import Observed, OutputPicker
from ddmpc.simulation.schedule import Rules, Schedule, Signal

Reference: TypeAlias = Signal | Observed | None


@runtime_checkable
class Controller(Protocol):
    """Anything with these two methods can be simulated and compared.

    These attributes are used where a controller has them:

    - `horizon`: a varying reference is previewed, rows k+1 to k+horizon.
    - `disturbances`: if not empty, `act` also gets `disturbance=`, the environment's forecast.
    - `price` and `y_bounds`, as keywords of `act`: the run's `price` and `limits` from now on.
    - `report_applied(u)`: called when the plant got another input than `act` returned.
    - `Q`, `R`, `u_reference`, `price`, `y_bounds`, `y_polytope`: how a run is scored by default.
    - `u_bounds`, and `plan` with `status`, `margins` shaped (horizon, outputs) and `back_off`
      shaped (2, outputs): recorded in the `Rollout`.
    - `last_step`, with `status` and a method `plan()` that may be called after further steps:
      read instead of `plan`, so that plans are built only if their margins are wanted. Its
      `set_aside`, if any, lists the indices of the readings that were not used.
    """

    def reset(self, history: Trajectory | None = None) -> None:
        """Start afresh. `history` runs up to the sample before the next measurement."""

    def act(self, y: ArrayLike, reference: ArrayLike | None = None) -> ArrayLike:
        """The input to apply now, given the newest measurement."""


class Agent:
    """A function of the observation, or an object with Stable-Baselines3's `predict`."""

    def __init__(self, agent: Any) -> None:
        self._agent, self._state, self._first = agent, None, True
        self._keywords = _predict_keywords(agent)

    @staticmethod
    def accepts(agent: Any) -> bool:
        """Whether `agent` is of either kind."""
        return not isinstance(agent, type) and (has_predict(agent) or callable(agent))

    def reset(self, history: Trajectory | None = None) -> None:
        """Start a new episode."""
        self._state, self._first = None, True
        if hasattr(self._agent, "reset"):
            self._agent.reset()

    def action(self, observation: Any) -> Any:
        """The agent's action: its deterministic one, if it has a choice."""
        if not self._keywords:
            return self._agent(observation)
        offered = {"state": self._state, "episode_start": np.array([self._first])}
        given = {name: value for name, value in offered.items() if self._keywords & {name, "*"}}
        action, self._state = self._agent.predict(observation, deterministic=True, **given)
        self._first = False
        return action


def has_predict(agent: Any) -> bool:
    """Whether `agent` has Stable-Baselines3's `predict`, which a predictor's is not."""
    return bool(_predict_keywords(agent))


def is_controller(value: Any) -> bool:
    """Whether `value` is a controller, and not the class of one."""
    return isinstance(value, Controller) and not isinstance(value, type)


class Driver:
    """Steps a controller: hands it the schedules and the forecast, and reports back clipping.

    Attributes:
        controller: As given, or an `Agent` around it.
        step: The number of inputs so far in this episode.
        step_time: The seconds that the last one took.
    """

    def __init__(
        self,
        controller: Any,
        interface: Interface,
        reference: Reference,
        steps: int = 1,
        price: ArrayLike | None = None,
        limits: Bounds | None = None,
    ) -> None:
        self._takes: set[str] = set()
        if is_controller(controller):
            if price is not None or limits is not None:
                self._takes = _keywords(controller.act)
        elif Agent.accepts(controller):
            controller = Agent(controller)
        else:
            raise UnsupportedError(
                "A controller is an object with the methods reset(history=None) and "
                "act(y, reference=None), an agent with predict(observation, deterministic=True), "
                f"or a function of the observation, but got {controller!r}."
            )
        interface.admit(controller)
        self.controller: Any = controller
        self._interface, self.reference = interface, ReferenceSource(reference, steps)
        self._steps, self.step, self.step_time = steps, 0, 0.0
        self._given = price, limits
        self._rules: Rules | None = None
        self._commands: bool | None = None  # whether `report_applied` takes `commanded`

    def rules(self, n_outputs: int) -> Rules:
        """The prices and the limits."""
        if self._rules is None:
            self._rules = Rules(*self._given, (self._steps, len(self._interface.low), n_outputs))
        return self._rules

    def reset(self, history: Trajectory | None = None) -> None:
        """Start a new episode."""
        self.controller.reset(*(() if history is None else (history,)))
        self.step = 0

    def act(self, reading: Reading, dither: Array | None = None) -> Array:
        """The admissible input for this sample."""
        plant, wanted = self._interface, self._ask(reading)
        plant.stop_on_faults(self.controller)
        self.step += 1
        clipped = plant.clip(wanted if dither is None else wanted + dither)
        u = plant.rounded(clipped)
        applied = u if plant.binary else clipped  # float32's rounding is not worth a report
        if applied.tolist() != wanted.tolist():
            self.report(u)
        return u

    def report(self, u: Array) -> None:
        """Tell the controller that the plant was sent `u`, and not the input that it asked for."""
        if (report := getattr(self.controller, "report_applied", None)) is not None:
            if self._commands is None:
                self._commands = "commanded" in _keywords(report)
            report(u.copy(), **({"commanded": u.copy()} if self._commands else {}))

    def _ask(self, reading: Reading) -> Array:
        """The input that the controller wants."""
        controller, plant = self.controller, self._interface
        if isinstance(controller, Agent):
            observation, start = copy.deepcopy(reading.observation), perf_counter()
            action = controller.action(observation)
            self.step_time = perf_counter() - start
            return plant.from_action(action, "the policy")
        y = reading.y.copy()
        reference = self.reference.ahead(reading, self.step, getattr(controller, "horizon", None))
        ahead = forecast_for(controller, reading)
        for name, rows in self.rules(len(y)).keywords(self.step).items():
            if self._takes & {name, "*"}:
                ahead[name] = rows
        start = perf_counter()
        result = controller.act(y, reference, **ahead)
        self.step_time = perf_counter() - start
        return plant.as_input(result, "the controller")


class ReferenceSource:
    """The reference in any of its forms: a `Schedule`'s, `Observed`, or none."""

    def __init__(self, reference: Reference, steps: int) -> None:
        self._given, self._steps = reference, steps
        self._schedule: Schedule | None = None
        self._pick = None
        if isinstance(reference, Observed):
            self._pick = OutputPicker(None, reference.part, "The reference")

    def now(self, reading: Reading, step: int) -> Array:
        """The target for this reading, which must not be written to; zero if there is none."""
        if self._pick is not None:
            value = self._pick(reading.observation).squeeze()
            return per_channel(value, len(reading.y), "The reference in the observation")
        return self._scheduled(len(reading.y)).at(step)

    def ahead(self, reading: Reading, step: int, horizon: int | None) -> Array | None:
        """What a controller is told: rows from the next sample on, if they vary and are known."""
        if self._given is None:
            return None
        if self._pick is None and horizon and (known := self._scheduled(len(reading.y))).varies:
            return known.rows(step + 1, horizon)
        return self.now(reading, step).copy()

    def _scheduled(self, n_outputs: int) -> Schedule:
        if self._schedule is None:  # The number of outputs shows only with the first observation.
            given: Any = 0.0 if self._given is None else self._given
            self._schedule = Schedule(given, n_outputs, "reference", self._steps)
        return self._schedule


def forecast_for(controller: Any, reading: Reading) -> dict[str, Any]:
    """The keyword `disturbance` for `act`, if the controller has measured disturbances."""
    if not len(getattr(controller, "disturbances", ())):
        return {}
    if reading.forecast is None:
        raise SettingError(
            'The controller has measured disturbances, but got no info["disturbance"], a '
            "forecast shaped (time, channel). Call a Policy as policy(observation, info)."
        )
    return {"disturbance": reading.forecast}


def _keywords(function: Any) -> set[str]:
    """The names of its parameters, with "*" if it takes any."""
    taken = inspect.signature(function).parameters.values()
    return {"*" if each.kind is each.VAR_KEYWORD else each.name for each in taken}


def _predict_keywords(agent: Any) -> set[str]:
    names = _keywords(agent.predict) if callable(getattr(agent, "predict", None)) else set()
    return names if names & {"deterministic", "*"} else set()
