"""The errors and the warning that the library raises."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class DDMPCError(Exception):
    """Root of every error that ddmpc raises."""


class DataError(DDMPCError, ValueError):
    """Signals or a log cannot be used as they are."""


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


def warn(message: str) -> None:
    """Issue a `DDMPCWarning` that points at the first caller outside the library."""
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
