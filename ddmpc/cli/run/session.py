"""The loop of `ddmpc run`."""

import argparse
import sys
import time
from contextlib import suppress
from itertools import count, islice

import numpy as np

from ddmpc.arguments import Array
from ddmpc.cli.run.status import StatusLine
from ddmpc.cli.run.wiring import wire
from ddmpc.controllers import StochasticMPC
from ddmpc.data import Trajectory
from ddmpc.envs.journal import Journal
from ddmpc.errors import ControlError, DataError, collect_warnings

_AT_REST = 50  # rows of history, with which a controller takes over without a bump
_SAVING = 60.0  # seconds between saves of the state
_OWN_FAULTS = ("dead_input", "runaway", "offset")  # mean nothing while another controller acts


class Session:
    """Reads, decides, writes or only watches, and accounts for each sample."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._state = args.file.with_suffix(".state.ddmpc") if args.write else None
        self._controller = controller = StochasticMPC.load(args.file)
        if self._state and self._state.exists():
            if self._state.stat().st_mtime < args.file.stat().st_mtime:
                print(f"{args.file} is newer than {self._state}, so the run starts afresh.")
            else:
                try:
                    self._controller = controller = StochasticMPC.load(self._state)
                    print(f"Going on from {self._state}.")
                except DataError as error:
                    print(f"warning: {error} The run starts afresh.", file=sys.stderr)
        self._inputs, self._outputs = (
            controller.predictor.input_names,
            controller.predictor.output_names,
        )
        chosen = [name for i, name in enumerate(self._inputs) if i not in controller.disturbances]
        more = [*(f"{n} reference" for n in self._outputs), *(f"{n} command" for n in chosen)]
        columns = [*self._inputs, *self._outputs, *more, "status", "faults"]
        self._journal = Journal(args.log, columns) if args.log else None
        self._plant, self._chosen, self._reference, self._safe = wire(controller, args)
        self._tagged = np.flatnonzero(np.isnan(self._reference))
        self._line, self._started = StatusLine(chosen, self._outputs, args.write), False
        self._unlogged: tuple[float, Array, list] | None = None
        self._has_written = False

    def run(self, steps: int | None) -> None:
        """Take this many samples, or go on until interrupted."""
        plant, chosen, writes = self._plant, self._chosen, self._safe is not None
        readings, saved = plant.reset()[0], time.monotonic()
        for _ in islice(count(), steps):
            u, y, goals = np.split(readings, np.cumsum([len(self._inputs), len(self._outputs)]))
            self._reference[self._tagged[goals == goals]] = goals[goals == goals]
            status, command = self._decide(u, y)
            faults = [
                f for f in self._controller.monitor.faults if writes or f.name not in _OWN_FAULTS
            ]
            cells = [
                *y,
                *self._reference,
                *command,
                status,
                " ".join(dict.fromkeys(f.name for f in faults)),
            ]
            self._unlogged = plant.time, u.copy(), cells
            self._line.show(status, y, self._reference, u[chosen], command, faults, plant.late)
            plant.beating = status not in ("lost", "waiting")
            readings = plant.step(command if writes and self._started else None)[0]
            # What acted is what the plant shows, which an interlock may have overruled.
            applied = readings[chosen] if writes else u[chosen]
            if plant.written:
                self._has_written = True
                applied = np.where(applied == applied, applied, plant.representable(command))
            self._log(applied)
            if self._started and (applied == applied).all():
                self._controller.report_applied(applied)
            if time.monotonic() - saved > _SAVING:
                self._save()
                saved = time.monotonic()

    def end(self) -> None:
        """Make the plant safe first. Then finish the log, the state and the status line."""
        left_safe = False
        try:
            self._plant.close()
            left_safe = self._has_written
        finally:
            self._log(np.full(len(self._chosen), np.nan))
            self._save()
            self._line.end(self._plant.missing, self._plant.late, self._started, left_safe)

    def _decide(self, u: Array, y: Array) -> tuple[str, Array]:
        controller, none = self._controller, np.full(len(self._chosen), np.nan)
        if not self._started:
            if np.isnan([*u, *y, *self._reference]).any():
                return "waiting", none
            rows = np.tile(u, (_AT_REST, 1)), np.tile(y, (_AT_REST, 1))
            controller.resume(
                Trajectory(*rows, input_names=self._inputs, output_names=self._outputs)
            )
            self._started = True
        measured = u[list(controller.disturbances)] if controller.disturbances else None
        try:
            with collect_warnings():  # the status line has the faults
                command = controller.act(y, self._reference, disturbance=measured)
        except ControlError:
            return "lost", none if self._safe is None else self._safe
        step = controller.last_step
        assert step is not None
        return (
            "missing" if step.set_aside and step.status == "optimal" else str(step.status)
        ), command

    def _log(self, applied: Array) -> None:
        row, self._unlogged = self._unlogged, None
        if row and self._journal:
            when, u, cells = row
            u[self._chosen] = applied
            self._journal.append(when, [*u, *cells])

    def _save(self) -> None:
        if self._state and self._started:
            try:
                self._controller.save(self._state)
            except OSError as error:
                with suppress(OSError):
                    print(f"warning: the state was not saved: {error}", file=sys.stderr)
