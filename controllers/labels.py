"""Match labelled values to channels by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddmpc.data import Trajectory
from ddmpc.errors import DataError, DDMPCError, SettingError, UnsupportedError


def by_name(
    value: Any, names: Sequence[str], what: str, error: type[DDMPCError] = SettingError
) -> Any:
    """A dict, a Series or a DataFrame as an array whose last axis follows `names`.

    Anything else comes back as it is, and so does a Series or a DataFrame that is indexed by
    numbers or times. Other labels than `names` are ignored.
    """
    if isinstance(value, Trajectory):
        raise error(f"{what} cannot be a Trajectory. Pass rows of its .y or .u.")
    if not hasattr(value, "keys"):
        return value
    labels = list(value.keys())
    if not isinstance(value, dict) and (
        not any(isinstance(label, str) for label in labels) or _says_nothing(names, labels)
    ):
        return np.asarray(value)
    if any(labels.count(name) != 1 for name in names):
        raise error(
            f"{what} is labelled {labels}, but must have each of {list(names)} once. Rename its "
            "entries, or pass a plain array in that order."
        )
    try:
        return np.stack(np.broadcast_arrays(*(value[name] for name in names)), axis=-1)
    except ValueError:
        raise error(f"The entries of {what} differ in length.") from None


def matched(
    history: Trajectory, inputs: Sequence[str], outputs: Sequence[str], sample_time: float | None
) -> Trajectory:
    """The last experiment of `history`, with its channels in the controller's order."""
    if not isinstance(history, Trajectory):
        raise UnsupportedError(f"history must be a Trajectory, not {type(history).__name__}.")
    if (history.n_inputs, history.n_outputs) != (len(inputs), len(outputs)):
        raise DataError(
            f"history must have {len(inputs)} input(s), measured disturbances included, and "
            f"{len(outputs)} output(s), but has {history.n_inputs} and {history.n_outputs}."
        )
    if sample_time and not np.isclose(history.sample_time or sample_time, sample_time, 0.01, 0):
        raise DataError(
            f"history has a sample time of {history.sample_time:g} s, but the controller's log "
            f"has {sample_time:g} s. Record the history at the controller's rate."
        )
    last = history[history.spans[-1].start :]
    u = last.u[:, _order(last.input_names, inputs, "inputs")]
    return Trajectory(u, last.y[:, _order(last.output_names, outputs, "outputs")])


def _order(labels: Sequence[str], names: Sequence[str], kind: str) -> list[int]:
    if labels == names or _says_nothing(names, labels) or _says_nothing(labels, names):
        return list(range(len(names)))
    if sorted(labels) != sorted(names):
        raise DataError(
            f"history has the {kind} {list(labels)}, but the controller has {list(names)}."
        )
    return [labels.index(name) for name in names]


def _says_nothing(names: Sequence[str], labels: Sequence[Any]) -> bool:
    """Whether `names` are only the placeholders u0, u1, ... or y0, y1, ..., unknown to `labels`."""
    placeholders = all(name[:1] in "uy" and name[1:].isdigit() for name in names)
    return placeholders and not set(names) & set(labels)
