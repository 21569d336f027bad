"""What the runner asks of a controller, and a controller as a plain policy."""

import inspect
from collections.abc import Mapping
from time import perf_counter
from typing import Any, Protocol, runtime_checkable

import gymnasium as gym
from numpy.typing import ArrayLike, NDArray

from ddmpc.arguments import Array, Bounds
from ddmpc.data import Trajectory
from ddmpc.errors import SettingError, UnsupportedError
from ddmpc.simulation.interface import Interface, Reading
from ddmpc.simulation.outputs import Outputs
from ddmpc.simulation.schedule import Rules, Schedule, Signal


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


class Policy:
    """A controller as a function from an environment's observation to its action.

    It counts steps and the controller has memory, so call `reset` at the start of each episode.

    Args:
        controller: Anything with `reset` and `act`.
        env: The environment whose spaces the observations and actions belong to.
        reference: As in `simulate`. None leaves the reference to the controller.
        outputs: As in `collect`.
        price, limits: As in `simulate`.
    """

    def __init__(
        self,
        controller: Controller,
        env: gym.Env,
        reference: Signal | None = None,
        outputs: Outputs = None,
        *,
        price: ArrayLike | None = None,
        limits: Bounds | None = None,
    ) -> None:
        self.controller = controller
        self._interface = Interface(env, outputs)
        self._driver = Driver(controller, self._interface, reference, 1, price, limits)

    def reset(self, history: Trajectory | None = None) -> None:
        """Reset the controller, and go back to the start of the schedules."""
        self._driver.reset(history)

    def __call__(self, observation: Any, info: Mapping[str, Any] | None = None) -> NDArray[Any]:
        """The action. `info` is needed only for the forecast of measured disturbances."""
        u = self._driver.act(self._interface.read(observation, info or {}))
        return self._interface.action(u)


class Driver:
    """Steps a controller: hands it the schedules and the forecast, and reports back clipping."""

    def __init__(
        self,
        controller: Any,
        interface: Interface,
        reference: Signal | None,
        steps: int = 1,
        price: ArrayLike | None = None,
        limits: Bounds | None = None,
    ) -> None:
        if isinstance(controller, type) or not isinstance(controller, Controller):
            raise UnsupportedError(
                "A controller is an object with the methods reset(history=None) and "
                f"act(y, reference=None), but got {controller!r}."
            )
        self._controller: Any = controller
        self._interface, self._reference, self._steps = interface, reference, steps
        self._step = 0
        self.schedule: Schedule | None = None
        self.step_time = 0.0
        self._given = price, limits
        self._rules: Rules | None = None
        if price is not None or limits is not None:
            taken = inspect.signature(controller.act).parameters.values()
            self._takes = {"*" if each.kind is each.VAR_KEYWORD else each.name for each in taken}

    def rules(self, n_outputs: int) -> Rules:
        """The prices and the limits."""
        if self._rules is None:
            self._rules = Rules(*self._given, (self._steps, len(self._interface.low), n_outputs))
        return self._rules

    def reset(self, history: Trajectory | None = None) -> None:
        """Start a new episode."""
        self._controller.reset(*(() if history is None else (history,)))
        self._step = 0

    def act(self, reading: Reading, dither: Array | None = None) -> Array:
        """The admissible input for this sample."""
        controller, plant = self._controller, self._interface
        y, reference = reading.y.copy(), self._target(len(reading.y))
        disturbances = getattr(controller, "disturbances", ())
        ahead = {"disturbance": _forecast(reading)} if len(disturbances) else {}
        for name, rows in self.rules(len(y)).keywords(self._step).items():
            if self._takes & {name, "*"}:
                ahead[name] = rows
        start = perf_counter()
        result = controller.act(y, reference, **ahead)
        self.step_time = perf_counter() - start
        self._step += 1
        wanted = plant.as_input(result, "the controller")
        clipped = plant.clip(wanted if dither is None else wanted + dither)
        u = plant.rounded(clipped)
        if clipped.tolist() != wanted.tolist() and hasattr(controller, "report_applied"):
            controller.report_applied(u.copy())
        return u

    def _target(self, n_outputs: int) -> Array | None:
        if self._reference is None:
            return None
        if self.schedule is None:  # The number of outputs shows only with the first observation.
            self.schedule = Schedule(self._reference, n_outputs, "reference", self._steps)
        if self.schedule.varies and (horizon := getattr(self._controller, "horizon", None)):
            return self.schedule.rows(self._step + 1, horizon)
        return self.schedule.at(self._step).copy()


def _forecast(reading: Reading) -> Array:
    if reading.forecast is None:
        raise SettingError(
            'The controller has measured disturbances, but got no info["disturbance"], a '
            "forecast shaped (time, channel). Call a Policy as policy(observation, info)."
        )
    return reading.forecast
