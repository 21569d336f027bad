"""What the operator sets: the references, tighter limits, and automatic or manual."""

import argparse
from collections.abc import Sequence

import numpy as np

from ddmpc.arguments import Array
from ddmpc.cli.run.flags import named, number
from ddmpc.controllers import StochasticMPC
from ddmpc.errors import SettingError


class Controls:
    """Each is a number or a node. A node whose value is bad keeps its last good one.

    Args:
        inputs: The names of the chosen inputs.

    Attributes:
        nodes: The ids to read at each sample.
        mode_unknown: Whether the node of `--enable` could not be read this time.
        refusal: Why the limits that are asked for now cannot be kept, if so. The last ones stay.
    """

    def __init__(
        self, controller: StochasticMPC, args: argparse.Namespace, inputs: Sequence[str]
    ) -> None:
        predictor = controller.predictor
        self._controller, self._inputs, outputs = controller, inputs, predictor.output_names
        # An output that is not tracked needs no reference.
        free = zip(outputs, predictor.scales.output_mean, np.diag(controller.Q), strict=True)
        unused = {name: str(mean) for name, mean, tracked in free if not tracked}
        texts = [*named(args.reference, outputs, "--reference", unused).values()]
        values = [*map(number, texts)]
        self._limited = names = [*inputs, *outputs]
        for flag, given, none in ("--low", args.low, -np.inf), ("--high", args.high, np.inf):
            sides = named(given, names, flag, dict.fromkeys(names, ""), by_place=False).values()
            texts += sides
            values += [number(text) if text else none for text in sides]
        self._values = np.array([*values, np.nan if args.enable else 1])
        self._tagged = np.flatnonzero(np.isnan(self._values))
        self.nodes = [[*texts, args.enable][k] for k in self._tagged]
        self.reference, self._limits, self._enable = np.split(self._values, [len(outputs), -1])
        self._standing, self._in_force = (
            controller.u_bounds,
            np.repeat([-np.inf, np.inf], len(names)),
        )
        self.mode_unknown, self.refusal = False, ""
        self._tighten(np.where(np.isnan(self._limits), self._in_force, self._limits))

    @property
    def complete(self) -> bool:
        """Whether every node has had a good value."""
        return not np.isnan(self._values).any()

    @property
    def manual(self) -> bool:
        """Whether the last that was read of `--enable` is false."""
        return bool(self._enable[0] == 0)

    def read(self, readings: Array) -> None:
        """Take in the values of the `nodes`, and give the controller any new limits."""
        good = ~np.isnan(readings)
        self._values[self._tagged[good]] = readings[good]
        self.mode_unknown = len(self._values) - 1 in self._tagged[~good]
        try:
            self._tighten(np.where(np.isnan(self._limits), self._in_force, self._limits))
            self.refusal = ""
        except SettingError as error:
            self.refusal = str(error)

    def _tighten(self, limits: Array) -> None:
        if np.array_equal(limits, self._in_force):
            return
        (low, high), m = limits.reshape(2, -1), len(self._inputs)
        for name, least, most in zip(self._limited, low, high, strict=True):
            if least > most:
                raise SettingError(f"--low of {name!r} is {least:g}, above its --high of {most:g}.")
        off, on = self._standing
        lower, upper = low[:m].clip(off, on), high[:m].clip(off, on)
        controller = self._controller
        # An on/off input has no values in between: such a limit keeps it off, or on.
        columns = controller.predictor.input_names
        switched = np.isin(self._inputs, [columns[i] for i in controller.on_off])
        lower = np.where(switched & (lower > off), on, lower)
        upper = np.where(switched & (upper < on), off, upper)
        controller.u_bounds = tuple(
            dict(zip(self._inputs, side.T, strict=True)) for side in (lower, upper)
        )
        controller.tighten((low[m:], high[m:]) if np.isfinite([low[m:], high[m:]]).any() else None)
        self._in_force = limits
