"""What must be done however Python ends: at exit, and on a signal that would kill it outright."""

import atexit
import signal
import sys
import threading
from collections.abc import Callable

_KILLING = "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK"
KILLING = [getattr(signal, name) for name in _KILLING if hasattr(signal, name)]

_duties: list[Callable[[], None]] = []


def register(duty: Callable[[], None]) -> None:
    """Call this at exit. Meanwhile a signal that the program does not handle raises SystemExit."""
    atexit.register(duty)
    _duties.append(duty)
    _replace(signal.SIG_DFL, _exit)


def unregister(duty: Callable[[], None]) -> None:
    """Undo `register`, if it was called."""
    atexit.unregister(duty)
    if duty in _duties:
        _duties.remove(duty)
    if not _duties:
        _replace(_exit, signal.SIG_DFL)


def _replace(old: object, new: signal.Handlers | Callable[[int, object], None]) -> None:
    if threading.current_thread() is threading.main_thread():  # no other may
        for number in KILLING:
            if signal.getsignal(number) == old:
                signal.signal(number, new)


def _exit(number: int, _: object) -> None:
    sys.exit(128 + number)
