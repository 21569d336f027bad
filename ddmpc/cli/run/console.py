"""Output that never holds up the loop, though the terminal stalls or the pipe is not read."""

import io
import os
import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

_WAITING = 200  # pieces of text; any more are dropped
_LAST_WORDS = 1.0  # seconds for which the rest is waited for at the end


@contextmanager
def never_blocking() -> Iterator[None]:
    """Let threads write to the standard streams, for prints, warnings and logging alike."""
    out: Any = _Relay(sys.stdout)
    err: Any = _Relay(sys.stderr)
    with out, err, redirect_stdout(out), redirect_stderr(err):
        yield


class _Relay(io.TextIOBase):
    def __init__(self, stream: Any) -> None:
        self._terminal = stream.isatty()
        stream.flush()
        # Python cannot exit while a stalled thread holds the lock of a standard stream.
        with suppress(io.UnsupportedOperation):
            number = os.dup(stream.fileno())
            stream = open(number, "w", encoding=stream.encoding, errors=stream.errors)  # noqa: SIM115
        self._texts: queue.Queue[str | None] = queue.Queue()
        self._thread = threading.Thread(target=self._carry, args=[stream], daemon=True)
        self._own = stream not in (sys.stdout, sys.stderr)
        self._thread.start()

    def isatty(self) -> bool:
        return self._terminal

    def write(self, text: str) -> int:
        if self._texts.qsize() < _WAITING:
            self._texts.put(text)
        return len(text)

    def close(self) -> None:
        if not self.closed:
            self._texts.put(None)
            self._thread.join(_LAST_WORDS)
        super().close()

    def _carry(self, stream: Any) -> None:
        for text in iter(self._texts.get, None):
            with suppress(OSError):  # a console that has gone away stops nothing
                stream.write(text)
                stream.flush()
        if self._own:
            with suppress(OSError):
                stream.close()
