"""A control problem on a benchmark plant."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ddmpc.arguments import Seed
from ddmpc.data import Trajectory
from ddmpc.envs.lti import LTIEnv
from ddmpc.simulation import collect

Values: TypeAlias = float | tuple[float, ...]
Side: TypeAlias = float | tuple[float | None, ...] | None


@dataclass(frozen=True, kw_only=True)
class Task:
    """Everything needed to log a benchmark plant, control it and score the result.

    Attributes:
        name: The id that the environment is registered under.
        plant: Returns the plant's own keywords for `LTIEnv`.
        noise_std: Standard deviation of the sensor noise.
        Q: Output weight.
        R: Input weight.
        u_bounds: Input limits, which are also the action space.
        y_bounds: Output limits.
        reference: A target that the inputs could reach, but that lies beyond an output limit.
        steps: Length of a closed-loop run, long enough for the loop to settle.
        past: Length of the past window, at least the plant's lag.
        horizon: Length of the prediction.
        disturbances: The input columns of the data that are measured, not chosen.
        samples: Length of the experiment.
        excitation: As in `collect`.
        hold: As in `collect`.
        amplitude: As in `collect`.
        feedback: The gain K of the policy u = K y that the experiment runs under, if it needs one.
    """

    name: str
    plant: Callable[[], dict[str, Any]] = field(repr=False)
    noise_std: Values
    Q: Values
    R: Values
    u_bounds: tuple[Values, Values]
    y_bounds: tuple[Side, Side]
    reference: tuple[float, ...]
    steps: int
    past: int
    horizon: int
    disturbances: tuple[int, ...] = ()
    samples: int
    excitation: str = "prbs"
    hold: int = 1
    amplitude: Values | None = None
    feedback: tuple[tuple[float, ...], ...] | None = None

    def make_env(self, **settings: Any) -> LTIEnv:
        """The plant with this task's noise, bounds and reward. `settings` override any keyword."""
        own = {key: getattr(self, key) for key in ("noise_std", "u_bounds", "reference", "Q", "R")}
        return LTIEnv(**(self.plant() | own | settings))

    def collect(self, seed: Seed = None) -> Trajectory:
        """Run the task's experiment."""
        gain = self.feedback
        return collect(
            self.make_env(),
            self.samples,
            seed,
            excitation=self.excitation,
            hold=self.hold,
            amplitude=self.amplitude,
            policy=None if gain is None else np.array(gain).dot,
        )
