"""What `ddmpc run` shows and logs of each sample."""

import shutil
import sys
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array

_QUIET = 10.0  # seconds between lines in a file or a pipe, unless something changes


class Sample(NamedTuple):
    """What was read at one sample, and what was made of it.

    Attributes:
        u: Every input, measured disturbances included.
        command: For the chosen ones; NaN where nothing is, or would be, written.
        faults: The message of each, by its name.
        limits: Those that are active.
    """

    status: str
    u: Array
    y: Array
    reference: Array
    command: Array
    faults: dict[str, str]
    limits: list[str]

    @staticmethod
    def columns(inputs: Sequence[str], outputs: Sequence[str], chosen: list[int]) -> list[str]:
        """The names of the `cells`."""
        more = [*(f"{n} reference" for n in outputs), *(f"{inputs[i]} command" for i in chosen)]
        return [*inputs, *outputs, *more, "status", "faults", "limits"]

    def cells(self) -> list[float | str]:
        """Its row of the log."""
        words = self.status, " ".join(self.faults), " | ".join(self.limits)
        return [*self.u, *self.y, *self.reference, *self.command, *words]


class StatusLine:
    """One line, which a terminal redraws."""

    def __init__(
        self, inputs: Sequence[str], outputs: Sequence[str], chosen: list[int], writes: bool
    ) -> None:
        self._inputs, self._outputs, self._chosen, self._writes = inputs, outputs, chosen, writes
        self._live, self._shown, self._count = sys.stdout.isatty(), -np.inf, 0
        self._last: tuple[str, dict[str, str]] = "", {}

    def show(self, sample: Sample, late: int) -> None:
        """Show one sample, and the message of each new fault."""
        self._count += 1
        for name, message in sample.faults.items():
            if name not in self._last[1]:
                self._print(f"warning: {message}", "\n")
        commands = not np.isnan(sample.command).all()
        mode = "watching: " if not self._writes else "controlling: " * commands
        words = dict.fromkeys([sample.status, *(sample.faults or ["no faults"])])
        parts = [f"{self._count} {mode}{', '.join(words)}"]
        for name, y, goal in zip(self._outputs, sample.y, sample.reference, strict=True):
            parts.append(f"{name} {y:.4g} (set {goal:.4g})")
        for i, command in zip(self._chosen, sample.command, strict=True):
            beside = f" ({'command' if self._writes else 'would be'} {command:.4g})"
            parts.append(
                f"{self._inputs[i]} {sample.u[i]:.4g}{'' if np.isnan(command) else beside}"
            )
        parts += [f"limit: {', '.join(sample.limits)}"] * bool(sample.limits)
        line = " | ".join(parts + [f"{late} late"] * bool(late))
        if self._live:
            self._print(line[: shutil.get_terminal_size().columns - 1], "")
        elif (
            sample.status,
            sample.faults,
        ) != self._last or time.monotonic() > self._shown + _QUIET:
            self._print(line, "\n")
            self._shown = time.monotonic()
        self._last = sample.status, dict(sample.faults)

    def end(self, missing: int, late: int, outcome: str) -> None:
        """Sum the run up."""
        counts = f"{self._count} samples, {missing} with a missing value, {late} late."
        self._print(f"{counts} {outcome}".strip(), "\n")

    def _print(self, text: str, end: str) -> None:
        sys.stdout.write("\r\033[K" * self._live + text + end)
