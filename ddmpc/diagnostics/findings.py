"""One line of a diagnosis."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

Status: TypeAlias = Literal["ok", "warning", "problem"]


@dataclass(frozen=True)
class Finding:
    """What was found about one topic.

    Attributes:
        status: A problem rules the log out; a warning leaves it usable.
        needs_experiment: Only more or better data put this right.
    """

    topic: str
    status: Status
    message: str
    needs_experiment: bool = False


def graded(topic: str, message: str, warning: bool, problem: bool, reason: str) -> Finding:
    """A finding that calls for an experiment, and gives its `reason`, unless all is well."""
    if not (warning or problem):
        return Finding(topic, "ok", message)
    return Finding(topic, "problem" if problem else "warning", f"{message} {reason}", True)


def quoted(names: Iterable[str]) -> str:
    """'a', 'b' and 'c'."""
    *first, last = (f"'{name}'" for name in names)
    return f"{', '.join(first)} and {last}" if first else last


def by_channel(names: Iterable[str], values: Iterable[str]) -> str:
    """One value after each name."""
    return ", ".join(f"'{name}' {value}" for name, value in zip(names, values, strict=True))


def duration(samples: int, sample_time: float | None) -> str:
    """A number of samples, with the time that they take if that is known."""
    text = f"{samples} sample{'s' * (samples != 1)}"
    if sample_time is None:
        return text
    seconds = samples * sample_time
    units = (("days", 86400), ("h", 3600), ("min", 60))
    unit, size = next(((unit, size) for unit, size in units if seconds >= 3 * size), ("s", 1))
    return f"{text} ({seconds / size:.3g} {unit})"
