"""What `ddmpc run` shows."""

import shutil
import sys
import time
from collections.abc import Sequence
from contextlib import suppress

from ddmpc.arguments import Array
from ddmpc.controllers.health.faults import Fault

_QUIET = 10.0  # seconds between lines in a file or a pipe, unless something changes


class StatusLine:
    """One line, which a terminal redraws. A console that has gone away stops nothing."""

    def __init__(self, inputs: Sequence[str], outputs: Sequence[str], writes: bool) -> None:
        self._inputs, self._outputs, self._writes = inputs, outputs, writes
        self._live, self._shown, self._count = sys.stdout.isatty(), -_QUIET, 0
        self._status, self._faults = "", list[Fault]()

    def show(
        self,
        status: str,
        y: Array,
        reference: Array,
        u: Array,
        command: Array,
        faults: list[Fault],
        late: int,
    ) -> None:
        """Show one sample, and the message of each new fault."""
        self._count += 1
        for fault in faults:
            if fault not in self._faults:
                self._print(f"warning: {fault.message}", "\n")
        names = ", ".join(dict.fromkeys(fault.name for fault in faults)) or "no faults"
        parts = [
            f"{self._count} {'controlling' if self._writes else 'watching'}: {status}, {names}"
        ]
        parts += [
            f"{n} {a:.4g} (set {b:.4g})"
            for n, a, b in zip(self._outputs, y, reference, strict=True)
        ]
        each = zip(self._inputs, u, command, strict=True)
        parts += [
            f"{n} {b:.4g}" if self._writes else f"{n} {a:.4g} (would be {b:.4g})"
            for n, a, b in each
        ]
        line = " | ".join(parts + [f"{late} late"] * bool(late))
        changed = (status, faults) != (self._status, self._faults)
        if self._live:
            self._print(line[: shutil.get_terminal_size().columns - 1], "")
        elif changed or time.monotonic() > self._shown + _QUIET:
            self._print(line, "\n")
            self._shown = time.monotonic()
        self._status, self._faults = status, faults

    def end(self, missing: int, late: int, started: bool, left_safe: bool) -> None:
        """Sum the run up."""
        written = "" if self._writes and started else " Nothing was written."
        written += " The safe input was written." * left_safe
        self._print(
            f"{self._count} samples, {missing} with a missing value, {late} late.{written}", "\n"
        )

    def _print(self, text: str, end: str) -> None:
        with suppress(OSError):
            print("\r\033[K" * self._live + text, end=end, flush=True)
