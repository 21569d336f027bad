"""Pick a plant's outputs from an environment's observations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from ddmpc.arguments import FLOAT, Array
from ddmpc.errors import SettingError, UnsupportedError

Outputs: TypeAlias = int | str | slice | Sequence[Any] | Callable[[Any], Any] | None


@dataclass(frozen=True)
class Observed:
    """A reference that the environment puts in its observation, as in `reference=Observed(2)`.

    Attributes:
        part: Where it lies, in any form that `outputs` takes: an index, a slice, a dict key, a list
            of those, or a function of the observation. It gives one value, or one per output.
    """

    part: Outputs


class OutputPicker:
    """Turns an observation into a fresh float64 vector. `collect` describes `outputs`."""

    def __init__(self, space: spaces.Space | None, outputs: Outputs, name: str = "outputs") -> None:
        self._name = name
        self.takes_all = outputs is None
        self._function = outputs if callable(outputs) else None
        self._paths: list[tuple[Any, ...]] = [()]
        if outputs is None:
            _check_continuous(space)
        elif not callable(outputs):
            several = isinstance(outputs, list | tuple | range | np.ndarray)
            picks = list(outputs) if several else [outputs]  # type: ignore[arg-type]
            if not picks:
                raise SettingError(f"{name} is empty. Pick at least one, or leave it out.")
            self._paths = [pick if isinstance(pick, tuple) else (pick,) for pick in picks]

    def __call__(self, observation: Any) -> Array:
        if self.takes_all:
            return flatten(observation)
        if self._function is not None:
            return flatten(self._function(observation))
        return np.concatenate([flatten(_follow(observation, p, self._name)) for p in self._paths])

    def names(self, observation: Any, declared: Sequence[str] | None) -> list[str] | None:
        """Names for the picked outputs, from dict keys or from the names of an array's entries."""
        if self._function is not None:
            return None
        if isinstance(observation, Mapping):
            paths = [(key,) for key in sorted(observation)] if self.takes_all else self._paths
            names = []
            for path in paths:
                stem, size = ".".join(map(str, path)), len(flatten(_follow(observation, path)))
                names += [stem] if size == 1 else [f"{stem}.{entry}" for entry in range(size)]
            return names
        if isinstance(observation, np.ndarray) and declared and len(declared) == observation.size:
            positions = self(np.arange(observation.size).reshape(observation.shape))
            return [declared[int(position)] for position in positions]
        return None


def _follow(observation: Any, path: tuple[Any, ...], name: str = "outputs") -> Any:
    part = observation
    if len(path) == 1 and isinstance(part, np.ndarray):
        part = part.ravel()
    for key in path:
        try:
            part = part[key]
        except (IndexError, KeyError, TypeError):
            raise SettingError(
                f"{name} asks for {key!r}, but the observation there is {_describe(part)}."
            ) from None
    return part


def _describe(part: Any) -> str:
    if isinstance(part, Mapping):
        return f"a dict with the keys {list(part)}"
    if isinstance(part, tuple):
        return f"a tuple of {len(part)} parts; outputs=[(0, 2)] picks entry 2 of part 0"
    return f"an array of shape {np.shape(part)}"


def flatten(part: Any) -> Array:
    """All numbers in a nest of arrays, tuples and dicts, as a fresh vector."""
    if type(part) is np.ndarray and part.dtype == FLOAT and part.size:
        return part.flatten()
    if isinstance(part, Mapping):
        part = [part[key] for key in sorted(part)]
    if isinstance(part, tuple | list) and part:
        return np.concatenate([flatten(entry) for entry in part])
    array = np.asarray(part)
    if array.dtype.kind not in "fiub" or not array.size:
        raise UnsupportedError(
            f"Outputs must be real numbers, but got {part!r}. Pick numeric ones with outputs=."
        )
    return array.astype(np.float64).ravel()


def _check_continuous(space: spaces.Space | None) -> None:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for part in space.values() if isinstance(space, spaces.Dict) else space:
            _check_continuous(part)
    elif space is not None and not isinstance(space, spaces.Box):
        raise UnsupportedError(
            f"Observations must be a Box, or a Tuple or Dict of them, but include {space}. "
            "Pick the continuous parts with outputs=: indices, keys or a function."
        )
