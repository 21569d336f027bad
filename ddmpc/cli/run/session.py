"""The loop of `ddmpc run`."""

import argparse
from contextlib import ExitStack
from itertools import compress, count, islice

import numpy as np

from ddmpc.arguments import Array
from ddmpc.cli.run.commands import Commands
from ddmpc.cli.run.controls import Controls
from ddmpc.cli.run.state_file import StateFile
from ddmpc.cli.run.status import Sample, StatusLine
from ddmpc.cli.run.trips import Trips
from ddmpc.cli.run.wiring import connect, safe_input
from ddmpc.controllers import StochasticMPC
from ddmpc.envs.journal import Journal
from ddmpc.errors import ControlError, collect_warnings

_OWN_FAULTS = ("dead_input", "runaway", "offset")  # mean nothing while someone else has the plant
_SAFE = ("lost", "stopped")  # the statuses under which the safe input is written
_SIDES = {"upper": "high", "lower": "low"}
_LOST = "Too many readings in a row were missing or outliers. Control resumes with good ones."
_FAILING = (
    "The solver or the writes keep failing, so the plant gets its safe input until they work."
)
_WRITE_FAILED = "A write failed, or came too late. The next move waits for the inputs to be read."


class Session:
    """Reads, decides, writes or only watches, and accounts for each sample.

    All arguments are checked before it connects.
    """

    def __init__(self, args: argparse.Namespace) -> None:
        self._controller = controller = StochasticMPC.load(args.file)
        inputs, outputs = controller.predictor.input_names, controller.predictor.output_names
        self._chosen = chosen = [i for i in range(len(inputs)) if i not in controller.disturbances]
        self._splits, names = np.cumsum([len(inputs), len(outputs)]), [inputs[i] for i in chosen]
        bounds = np.array([np.atleast_2d(side)[0] for side in controller.u_bounds])
        self._safe = safe_input(controller, args, names, bounds)
        with ExitStack() as undo:
            self._state = StateFile(args.file, controller) if args.write else None
            if self._state:
                undo.callback(self._state.close)
                controller.check()
                self._state.restore()
            self._controls = Controls(controller, args, names)
            columns = Sample.columns(inputs, outputs, chosen)
            self._journal = Journal(args.log, columns) if args.log else None
            self._plant = plant = connect(
                controller, args, bounds, self._safe, self._controls.nodes
            )
            undo.callback(plant.close)
            self._commands = (
                Commands(controller, chosen, plant.types, bounds) if args.write else None
            )
            undo.pop_all()
        self._read = [*inputs, *outputs, *self._controls.nodes]
        self._line = StatusLine(inputs, outputs, chosen, args.write)
        self._trips = Trips(outputs, controller.predictor.scales.input_std[chosen])
        self._started = False
        self._unlogged: tuple[float, Sample] | None = None
        self._wanted = self._nothing = np.full(len(chosen), np.nan)
        self._write_failed = self._unsolved = self._has_written = False

    def run(self, steps: int | None) -> None:
        """Take this many samples, or go on until interrupted."""
        plant = self._plant
        readings = plant.reset()[0]
        for _ in islice(count(), steps):
            sample = self.decide(readings)
            self._unlogged = plant.time, sample
            self._line.show(sample, plant.late)
            if self._commands and self._started:
                readings = self._write(self._commands, sample)
            else:
                readings = plant.step(None)[0]
                if self._started and not np.isnan(acted := sample.u[self._chosen]).any():
                    self._controller.report_applied(acted)
            self._log()
            if self._state and self._started:
                self._state.save(if_due=True)

    def end(self) -> None:
        """Make the plant safe first. Then finish the log, the state and the status line."""
        outcome = ""
        try:
            self._plant.close()
            left = "The inputs were left alone." if self._has_written else "Nothing was written."
            made_safe = self._plant.left_safe and not np.isnan(self._safe).all()
            outcome = "The safe input was written." if made_safe else left
        finally:
            if self._unlogged:  # it was cut short, so what acted in it is not known
                self._unlogged[1].u[self._chosen] = np.nan
            self._log()
            if self._state:
                if self._started:
                    self._state.save()
                self._state.close()
            self._line.end(self._plant.missing, self._plant.late, outcome)

    def decide(self, readings: Array) -> Sample:
        """What to do at this sample."""
        controller, controls, commands = self._controller, self._controls, self._commands
        u, y, operated = np.split(readings.copy(), self._splits)
        controls.read(operated)
        faults = {"bad_limits": controls.refusal} if controls.refusal else {}
        # Once it has started, the controller judges the outputs.
        bad = np.isnan([*u, *(np.zeros(len(y)) if self._started else y), *operated])
        if bad.any() and not np.isnan(readings).all():
            faults["bad_value"] = f"There is no good value of {[*compress(self._read, bad)]}."
        sample = Sample("waiting", u, y, controls.reference.copy(), self._nothing, faults, [])
        if not self._started:
            if np.isnan([*u, *y]).any() or not controls.complete or controls.refusal:
                return sample
            paused = self._state.paused(self._plant.sample_time) if self._state else 0
            controller.take_over(u, y, paused=paused)
            self._started = True
            if commands:
                commands.start(u[self._chosen])
        sample = self._planned(sample, manual := bool(commands and controls.manual))
        if commands is None:
            return sample._replace(command=self._wanted)
        if manual:
            self._trips.acknowledge()
            return sample._replace(status="manual", limits=[])
        self._trips.watch(controller.monitor.faults)
        if runaway := self._trips.runaway:
            faults[runaway.name] = runaway.message
        faults |= {"write_failed": _WRITE_FAILED} if self._write_failed else {}
        faults |= {"failing": _FAILING} if self._trips.failing else {}
        if sample.status == "lost" or self._trips.runaway or self._trips.failing:
            status = "lost" if sample.status == "lost" else "stopped"
            return sample._replace(status=status, command=self._safe, limits=[])
        if commands.unsure or controls.mode_unknown:
            return sample._replace(status="waiting", limits=[])
        if names := controller.overridden:
            faults["overridden"] = f"Someone else is setting {list(names)}, or an interlock is."
            sample = sample._replace(status="overridden")
        command = commands.shaped(self._wanted)
        limits = commands.active(self._wanted, command) + sample.limits
        return sample._replace(command=command, limits=limits)

    def _planned(self, sample: Sample, manual: bool) -> Sample:
        """The sample after the controller's step: its status, faults and limits on the outputs."""
        controller, faults, trips = self._controller, sample.faults, self._trips
        y = trips.screened(sample.u[self._chosen], sample.y, controller.monitor.faults)
        # In manual the reference tracks the plant, or the monitor would take it for a faulty loop.
        reference = np.where(manual & ~np.isnan(y), y, sample.reference)
        measured = sample.u[list(controller.disturbances)] if controller.disturbances else None
        self._wanted, self._unsolved = self._nothing, False
        try:
            with collect_warnings():  # the status line has the faults
                self._wanted = controller.act(y, reference, disturbance=measured)
        except ControlError:
            faults["lost_sensor"] = _LOST
        for fault in (*trips.frozen, *controller.monitor.faults):
            if (self._commands and not manual) or fault.name not in _OWN_FAULTS:
                faults.setdefault(fault.name, fault.message)
        if "lost_sensor" in faults or trips.frozen or (plan := controller.plan) is None:
            self._wanted = self._nothing
            return sample._replace(status="lost")
        self._unsolved = plan.status == "failed"
        relaxed = [(each.limit, each.name) for each in plan.relaxations]
        limits = [
            f"{name} {_SIDES.get(limit, limit)}{' (relaxed)' * ((limit, name) in relaxed)}"
            for limit, name in dict.fromkeys([*plan.active, *relaxed])
        ]
        outputs = controller.predictor.output_names
        missing = plan.status == "optimal" and any(name in outputs for name in plan.set_aside)
        return sample._replace(status="missing" if missing else str(plan.status), limits=limits)

    def _write(self, commands: Commands, sample: Sample) -> Array:
        """Carry a sample out, tell the controller what came of it, and return the next readings."""
        plant, status, command = self._plant, sample.status, sample.command
        manual, given = status == "manual", ~np.isnan(command)
        if manual:
            plant.release()
            if not sample.faults.keys() & {"lost_sensor", "frozen_sensor"}:
                plant.beat()
        if manual or status in _SAFE:
            commands.ease_in()
        if tried := bool(given.any()):
            plant.beating = status not in _SAFE
            plant.stages = commands.stages(command) if plant.beating else [[*np.flatnonzero(given)]]
        readings = plant.step(np.where(given, command, commands.sent) if tried else None)[0]

        if tried or not commands.unsure:
            self._write_failed = tried and not plant.written
        self._has_written |= plant.written
        disturbed = self._write_failed or manual or self._controls.mode_unknown
        read_back = readings[self._chosen]
        commands.account(command if plant.written else None, read_back, disturbed)
        # While nothing at all is read, it is the lost sensors that stop control, and end that.
        if not manual and not np.isnan(readings).all():
            stuck = self._write_failed or commands.unsure or self._controls.mode_unknown
            self._trips.count(stuck or self._unsolved)
        sent = commands.acting if manual else commands.sent
        as_wanted = not manual and np.allclose(sent, self._wanted, rtol=1e-6, atol=0)
        self._controller.report_applied(commands.acting, commanded=None if as_wanted else sent)

        # The row has what acted from this sample on: what the plant shows at the end of it.
        sample.u[self._chosen] = commands.acting if plant.written else read_back
        if self._write_failed:
            sample.faults["write_failed"] = _WRITE_FAILED
        elif plant.written:
            sample.faults.pop("write_failed", None)
        return readings

    def _log(self) -> None:
        row, self._unlogged = self._unlogged, None
        if row and self._journal:
            self._journal.append(row[0], row[1].cells())
