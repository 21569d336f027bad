"""What the library tells its user: errors, the warning, and findings."""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, Self, TypeAlias

Severity: TypeAlias = Literal["ok", "warning", "problem"]
Ranges: TypeAlias = tuple[tuple[int, int], ...]  # of rows, each as (start, stop), without stop

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class DDMPCError(Exception):
    """Root of every error that ddmpc raises."""


class DataError(DDMPCError, ValueError):
    """Signals or a log cannot be used as they are."""


class ColumnError(DataError):
    """A name or an index picks no column of a log, or several."""


class ExcitationError(DataError):
    """An input is not persistently exciting."""


class SettingError(DDMPCError, ValueError):
    """An argument is out of range, of the wrong shape, or at odds with another."""


class UnsupportedError(DDMPCError, TypeError):
    """An object is of a kind that ddmpc cannot work with."""


class AssignmentError(DDMPCError, AttributeError):
    """An attribute does not exist, or is fixed once the object is built."""


class LogNotFoundError(DDMPCError, FileNotFoundError):
    """A log file does not exist."""


class MissingExtraError(DDMPCError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class ControlError(DDMPCError, RuntimeError):
    """A closed loop cannot go on, for instance because the measurements have stopped."""


class DDMPCWarning(UserWarning):
    """The result is usable, but something about it deserves attention."""


class Finding(str):
    """Something that a fit, the check of a log or the review of a design has found.

    As a string it is the observation and then the remedy. That text is for people: code goes by
    `code` and `numbers`.

    Attributes:
        code: The topic and the kind, such as "feedback.undithered".
        status: Its severity: "ok", "warning", or "problem" if the plant would not be controlled.
        observation: What was seen.
        remedy: What to do about it; empty if all is well.
        numbers: The figures behind it, by name, in the user's units. Shares are from 0 to 1.
        needs_experiment: Only more or better data put this right.
        rows: The damaged rows, as (start, stop) ranges that count from 0 and do not include stop.
    """

    code: str
    status: Severity
    observation: str
    remedy: str
    numbers: dict[str, float]
    needs_experiment: bool
    rows: Ranges

    def __new__(
        cls,
        code: str,
        status: Severity,
        observation: str,
        remedy: str = "",
        numbers: Mapping[str, Any] | None = None,
        needs_experiment: bool = False,
        rows: Ranges = (),
    ) -> Self:
        self = super().__new__(cls, f"{observation} {remedy}".rstrip())
        self.code, self.status, self.observation, self.remedy = code, status, observation, remedy
        self.numbers = {name: float(value) for name, value in (numbers or {}).items()}
        self.needs_experiment, self.rows = needs_experiment, rows
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), vars(self)

    @property
    def topic(self) -> str:
        """The first word of the code."""
        return self.code.partition(".")[0]

    @property
    def message(self) -> str:
        """The text, as a plain string."""
        return str(self)

    def replace_fields(self, **changes: Any) -> Self:
        """A finding like this one, but for these attributes."""
        return type(self)(**vars(self) | changes)


def warn(message: str) -> None:
    """Issue a `DDMPCWarning` that points at the first caller outside the library.

    A `Finding` stays one: it is the warning's first argument.
    """
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "ddmpc":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DDMPCWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Keep what this thread would `warn` of in a list, instead of issuing it.

    `warnings.catch_warnings` acts on the whole process, so it would take other threads' too.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
