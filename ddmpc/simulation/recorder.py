"""Take samples from an environment, episode after episode, and keep them as a log."""

from typing import Any, Protocol, Self

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.errors import DataError, collect_warnings, warn
from ddmpc.simulation.interface import Interface, Reading, as_seed


class InputSource(Protocol):
    """What chooses the inputs of an experiment."""

    def reset(self) -> None:
        """A new episode has started."""

    def act(self, reading: Reading) -> Array:
        """The admissible input for this sample."""

    def report(self, u: Array) -> None:
        """The plant got `u` instead."""


class Recorder:
    """Starts an episode, and takes samples inside `with`.

    However that ends, a live plant is left safe. An error or an interrupt carries the samples so
    far as its attribute `log`.

    Attributes:
        reading: The newest one, for which no input has been chosen yet.
        labels: The sample time and the names of the channels.
        u, y, rewards, episodes: For each sample; `u` ends with any measured disturbances.
        terminations: The numbers of the samples that ended an episode by the plant's own doing.
    """

    def __init__(
        self, plant: Interface, rng: np.random.Generator, options: dict[str, Any] | None
    ) -> None:
        self.plant, self._rng, self._options = plant, rng, options
        self.reading, self._episode, self._start = plant.reset(as_seed(rng), options), 0, 0
        self.labels = plant.labels(self.reading)
        self.u: list[Array] = []
        self.y: list[Array] = []
        self.rewards: list[float] = []
        self.episodes: list[int] = []
        self.terminations: list[int] = []

    def __len__(self) -> int:
        return len(self.u)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        try:
            self.plant.__exit__()
        finally:
            if error is not None and (log := self.recent(len(self))) is not None:
                vars(error)["log"] = log
                error.add_note(
                    f"The {len(log)} samples so far are this exception's attribute `log`; at a "
                    "prompt, that is sys.last_value.log."
                )

    @property
    def age(self) -> int:
        """The number of samples of this episode so far."""
        return len(self) - self._start

    def sample(self, source: InputSource) -> None:
        """Apply one input, after a reset if the episode has ended."""
        if self.reading.ended:
            self.reading = self.plant.reset(as_seed(self._rng), self._options)
            self._episode, self._start = self._episode + 1, len(self)
            source.reset()
        before = self.reading
        u = source.act(before)
        self.reading = after = self.plant.step(u)
        if after.replaced is not None:
            source.report(u := after.replaced)
        if after.terminated:
            self.terminations.append(len(self))
        self.y.append(before.y)
        self.rewards.append(after.reward)
        self.episodes.append(self._episode)
        self.u.append(np.concatenate([u, before.disturbance]))  # last, as it counts the samples

    def log(self, first: int = 0) -> Trajectory:
        """The samples from number `first` on."""
        u, y, episodes = (np.array(x[first : len(self)]) for x in (self.u, self.y, self.episodes))
        return assemble(u, y, episodes, self.labels)

    def recent(self, count: int) -> Trajectory | None:
        """The last `count` samples, with no warning of gaps; None if none of them is whole."""
        try:
            with collect_warnings():
                return self.log(max(len(self) - count, 0)) if count else None
        except DataError:
            return None


def assemble(u: Array, y: Array, episodes: np.ndarray, labels: dict[str, Any]) -> Trajectory:
    """The log, with a break at each new episode. A reading that is not finite leaves a gap in its
    channel; a row whose measured disturbance is not is left out, with a break."""
    if not len(y):
        raise DataError("No sample has been taken yet.")
    kept, seen = np.flatnonzero(np.isfinite(u).all(axis=1)), np.isfinite(y)
    if not seen[kept].any():
        raise DataError(f"All {len(y)} observations contain NaN or infinity. Check outputs=.")
    if lacking := len(y) - np.count_nonzero(seen[kept].all(axis=1)):
        warn(f"{lacking} of {len(y)} observations contain NaN or infinity, and leave gaps.")
    breaks = 1 + np.flatnonzero((np.diff(kept) > 1) | (np.diff(episodes[kept]) > 0))
    return Trajectory(u[kept], np.where(seen, y, np.nan)[kept], breaks=breaks, **labels)
