"""A real plant as a gymnasium environment."""

import logging
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Bounds, as_array, as_bounds, as_positive, per_channel
from ddmpc.data import Trajectory
from ddmpc.envs import endings
from ddmpc.envs.journal import Journal
from ddmpc.errors import ControlError, DataError, SettingError
from ddmpc.simulation.recorder import assemble
from ddmpc.storage import FilePath

logger = logging.getLogger(__name__)

Safe: TypeAlias = ArrayLike | Mapping[str, float | str]

_LATE = 0.5  # of a sample: a later reading is nearer to the next, and counts as missing
_KEPT = 100_000  # rows of `data`
_SAFE_FOR, _RETRY = 3.0, 0.1  # seconds for which, and between which, a safe write is tried


class LivePlant(gym.Env):
    """A plant that runs in real time, from a function that reads and one that writes.

    `step` writes the input, waits for the next sample and reads. Samples keep to a monotonic clock
    from `reset` on, so they never drift. A reading is NaN if `read` raised, if it came late, or if
    the write before it failed. A sample whose time has passed is neither written nor read.

    The safe input is written when `collect` or `simulate` ends, however it ends; on `close`; on an
    error or Ctrl-C within `step`; and when Python exits, also on SIGTERM or SIGHUP. This is no
    safety system.

    Args:
        read: Returns the outputs and then any measured disturbances, in order or by name.
        write: Is given the inputs, as an array.
        sample_time: In seconds.
        u_bounds: (low, high). Nothing beyond them is written.
        safe: The input to leave the plant with: a scalar, one value per input, or by name. A value
            of "hold" leaves that input as it is.
        inputs, outputs, disturbances: The channels' names.
        log: A CSV file, to which each sample is appended as it is taken.

    Attributes:
        late: How many samples since `reset` were late.
        missing: How many had a missing reading, for any cause.
        time: The Unix time of the last sample.
        written: Whether the last step's input reached the plant.
        left_safe: Whether `make_safe` has written the safe input, and nothing has been since.
        last_written: The last input that did, or NaN.
    """

    _reads_back = False  # whether the readings show what acted, and so hold after a failed write

    def __init__(
        self,
        read: Callable[[], Any],
        write: Callable[[Array], Any],
        sample_time: float,
        *,
        u_bounds: Bounds,
        safe: Safe,
        inputs: str | Sequence[str] = "u",
        outputs: str | Sequence[str] = "y",
        disturbances: str | Sequence[str] = (),
        log: FilePath | None = None,
    ) -> None:
        chosen, self.output_names, measured = map(_names, (inputs, outputs, disturbances))
        self.input_names, self._read_names = chosen + measured, self.output_names + measured
        self._read, self._write = read, write
        self.sample_time = as_positive(sample_time, "sample_time")
        self.disturbances = tuple(range(len(chosen), len(self.input_names)))
        self._bounds = low, high = as_bounds(u_bounds, len(chosen), "u_bounds")
        self._safe, self._safe_for = _as_safe(safe, chosen), _SAFE_FOR
        self.last_written = np.full(len(chosen), np.nan)
        if ((self._safe < low) | (self._safe > high)).any():
            raise SettingError(f"safe is {self._safe}, outside u_bounds from {low} to {high}.")
        self.action_space = gym.spaces.Box(low, high, dtype=np.float64)
        self.observation_space = gym.spaces.Box(
            -np.inf, np.inf, (len(self.output_names),), np.float64
        )
        self._journal = None if log is None else Journal(log, self.input_names + self.output_names)
        self._rows: deque[Array] = deque(maxlen=_KEPT)
        self._readings: Array | None = None
        self._driven, self.written, self._trouble = False, False, dict[str, str]()
        self.late = self.missing = self._count = 0
        self.left_safe = False

    @property
    def data(self) -> Trajectory:
        """The last 100,000 samples since `reset`, as after an experiment that was interrupted."""
        rows = np.reshape(self._rows, (-1, len(self.input_names + self.output_names)))
        u, y = np.hsplit(rows, [len(self.input_names)])
        names = {"input_names": self.input_names, "output_names": self.output_names}
        return assemble(u, y, np.zeros(len(u)), names | {"sample_time": self.sample_time})

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start the clock, and read. Nothing is written, and the plant stays as it is."""
        super().reset(seed=seed)
        self._rows.clear()
        self.late = self.missing = self._count = 0
        readings = self._sample()  # it may take long, as the first of a connection often does
        self._start, self._epoch = time.monotonic(), time.time()
        return self._observed(readings, 0.0)

    def step(self, action: ArrayLike | None) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Write `action`, unless it is None. `info["lateness"]` is the reading's, in seconds."""
        try:
            observation, info = self._step(action)
        except BaseException:
            self.make_safe()
            raise
        return observation, 0.0, False, False, info

    def representable(self, u: Array) -> Array:
        """The input that the plant gets for this one."""
        return u.clip(*self._bounds)

    def make_safe(self) -> None:
        """Write the safe input, if any other has been written since it last was.

        Raises:
            ControlError: That failed, and went on failing for three seconds more.
        """
        deadline = np.inf
        while self._driven:
            try:
                self._write_safe()
                self.left_safe = True
                self.release()
            except Exception as error:
                if time.monotonic() > deadline:
                    raise ControlError(
                        f"The safe input could not be written: {error}. The plant may still have "
                        "its last input. Make it safe by other means."
                    ) from error
                deadline = min(deadline, time.monotonic() + self._safe_for)
                time.sleep(_RETRY)

    def release(self) -> None:
        """Leave the plant to someone else: no safe input is owed until the next write."""
        self._driven = False
        endings.unregister(self.make_safe)

    def close(self) -> None:
        """Write the safe input, for the last time."""
        self._readings = None
        try:
            self.make_safe()
        except ControlError:
            self.release()
            raise

    def _write_safe(self) -> None:
        u = np.where(np.isnan(self._safe), self.last_written, self._safe)
        if np.isnan(u).any():
            raise ControlError("no write has succeeded, so the input to hold is not known")
        self._write(u := self.representable(u))
        self.last_written = u

    def _step(self, action: ArrayLike | None) -> tuple[Array, dict[str, Any]]:
        if self._readings is None:
            raise ControlError("Call reset before step.")
        u = np.full(len(self._safe), np.nan)
        if action is not None:
            u = self.representable(per_channel(action, len(u), "The action"))
        due = self._start + (self._count + 1) * self.sample_time
        self.written = action is not None and time.monotonic() < due and self._apply(u)
        y, measured = np.split(self._readings, [len(self.output_names)])
        self._record(np.concatenate([u if self.written else u * np.nan, measured, y]))

        self._count += 1
        time.sleep(max(due - time.monotonic(), 0))
        readings, allowed = np.full(len(self._read_names), np.nan), _LATE * self.sample_time
        fresh = self._sample() if time.monotonic() - due < allowed else readings
        if (lateness := time.monotonic() - due) >= allowed:
            self.late += 1
        elif self.written or action is None or self._reads_back:
            readings = fresh
        self._report("timing", "Samples are late" * (lateness >= allowed))
        return self._observed(readings, lateness)

    def _record(self, row: Array) -> None:
        self._rows.append(row)
        if self._journal:
            self._journal.append(self.time, row.tolist())

    def _apply(self, u: Array) -> bool:
        if not self._driven:
            self._driven, self.left_safe = True, False
            endings.register(self.make_safe)
        try:
            self._write(u.copy())
        except Exception as error:
            self._report("write", f"Writing fails: {error}")
            return False
        self._report("write", "")
        self.last_written = u
        return True

    def _sample(self) -> Array:
        names = self._read_names
        try:
            values = self._read()
        except Exception as error:
            self._report("read", f"Reading fails: {error}")
            values = None
        else:
            self._report("read", "")
        if values is None:
            return np.full(len(names), np.nan)
        readings = as_array(
            _in_order(values, names, "read"), "What read returns", DataError
        ).ravel()
        if len(readings) != len(names):
            raise DataError(
                f"read returned {len(readings)} value(s) for {list(names)}. Give each a name in "
                "outputs= or disturbances=."
            )
        return np.where(np.isfinite(readings), readings, np.nan)

    def _observed(self, readings: Array, lateness: float) -> tuple[Array, dict[str, Any]]:
        self._readings, self.time = readings, self._epoch + self._count * self.sample_time
        self.missing += bool(np.isnan(readings).any())
        y, measured = np.split(readings.copy(), [len(self.output_names)])
        return y, {"lateness": lateness} | (
            {"disturbance": measured[None]} if len(measured) else {}
        )

    def _report(self, topic: str, trouble: str) -> None:
        """Log a trouble when it begins or changes."""
        if trouble and trouble != self._trouble.get(topic):
            logger.warning("%s. Such samples count as missing.", trouble.rstrip("."))
        self._trouble[topic] = trouble


def _names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _as_safe(safe: Safe, names: tuple[str, ...]) -> Array:
    """NaN for "hold"."""
    given = np.array(_in_order(safe, names, "safe"), dtype=object)
    holds = given == "hold"
    return np.where(holds, np.nan, per_channel(np.where(holds, 0, given), len(names), "safe"))


def _in_order(values: Any, names: tuple[str, ...], what: str) -> Any:
    if not hasattr(values, "keys"):
        return values
    if lacking := [name for name in names if name not in values]:
        raise SettingError(f"{what} gives no value for {lacking}.")
    return [values[name] for name in names]
