"""What the runner asks of a controller, and a controller as a plain policy."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any, Protocol, runtime_checkable

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.errors import SettingError, UnsupportedError
from ddmpc.simulation.interface import Interface, Reading
from ddmpc.simulation.outputs import Outputs
from ddmpc.simulation.schedule import Schedule, Signal


@runtime_checkable
class Controller(Protocol):
    """Anything with these two methods can be simulated and compared.

    These attributes are used where a controller has them:

    - `horizon`: a varying reference is previewed, rows k+1 to k+horizon.
    - `disturbances`: if not empty, `act` also gets `disturbance=`, the environment's forecast.
    - `report_applied(u)`: called when the plant got another input than `act` returned.
    - `Q`, `R`, `u_reference`, `y_bounds`, `y_polytope`: how a run is scored by default.
    - `u_bounds`, and `plan` with `status` and `margins`: recorded in the `Rollout`.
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
    """

    def __init__(
        self,
        controller: Controller,
        env: gym.Env,
        reference: Signal | None = None,
        outputs: Outputs = None,
    ) -> None:
        self.controller = controller
        self._interface = Interface(env, outputs)
        self._driver = Driver(controller, self._interface, reference)

    def reset(self, history: Trajectory | None = None) -> None:
        """Reset the controller, and go back to the start of the reference."""
        self._driver.reset(history)

    def __call__(self, observation: Any, info: Mapping[str, Any] | None = None) -> NDArray[Any]:
        """The action. `info` is needed only for the forecast of measured disturbances."""
        u = self._driver.act(self._interface.read(observation, info or {}))
        return self._interface.action(u)


class Driver:
    """Steps a controller: hands it the reference and the forecast, and reports back clipping."""

    def __init__(
        self, controller: Any, interface: Interface, reference: Signal | None, steps: int = 1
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

    def reset(self, history: Trajectory | None = None) -> None:
        """Start a new episode."""
        self._controller.reset(*(() if history is None else (history,)))
        self._step = 0

    def act(self, reading: Reading, dither: Array | float = 0.0) -> Array:
        """The admissible input for this sample."""
        reference, forecast = self._target(len(reading.y)), self._forecast(reading)
        start = perf_counter()
        result = self._controller.act(reading.y.copy(), reference, **forecast)
        self.step_time = perf_counter() - start
        self._step += 1
        wanted = self._interface.as_input(result, "the controller")
        u = self._interface.admissible(wanted + dither)
        clipped = np.clip(wanted + dither, self._interface.low, self._interface.high)
        if (clipped != wanted).any() and hasattr(self._controller, "report_applied"):
            self._controller.report_applied(u.copy())
        return u

    def _target(self, n_outputs: int) -> Array | None:
        if self._reference is None:
            return None
        if self.schedule is None:  # The number of outputs shows only with the first observation.
            self.schedule = Schedule(self._reference, n_outputs, "reference", self._steps)
        horizon = getattr(self._controller, "horizon", None)
        if horizon and self.schedule.varies:
            return self.schedule.rows(self._step + 1, horizon)
        return self.schedule.at(self._step)

    def _forecast(self, reading: Reading) -> dict[str, Array]:
        if not len(getattr(self._controller, "disturbances", ())):
            return {}
        if reading.forecast is None:
            raise SettingError(
                'The controller has measured disturbances, but got no info["disturbance"], a '
                "forecast shaped (time, channel). Call a Policy as policy(observation, info)."
            )
        return {"disturbance": reading.forecast}
