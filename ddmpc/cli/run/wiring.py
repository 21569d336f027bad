"""From the command's arguments to the plant that a controller's channels are wired to."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from ddmpc.arguments import Array
from ddmpc.cli.run.flags import named, number
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import OpcUaPlant
from ddmpc.errors import SettingError


class WiredPlant(OpcUaPlant):
    """Its observation is every input, then the outputs, then the operator's nodes.

    Args:
        sensors: Which of those are measured. The others may well be forced by hand.
    """

    _reads_back = True

    def __init__(self, sensors: list[int], *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._sensors = sensors

    def _record(self, row: Array) -> None:
        """The command keeps a log of its own, and nothing in memory."""


def connect(
    controller: StochasticMPC,
    args: argparse.Namespace,
    bounds: Array,
    safe: Array,
    operator_nodes: list[str],
) -> WiredPlant:
    """The plant, within these `bounds`, shaped (2, chosen inputs), and with this `safe` input."""
    inputs, outputs = controller.predictor.input_names, controller.predictor.output_names
    if not controller.sample_time:
        raise SettingError(
            f"The log behind {args.file} has no sample time. Give time_unit= to read_log or "
            "sample_time= to Trajectory, and save the controller again."
        )
    tags = named(args.tag, inputs + outputs, "--tag", by_place=False)
    chosen = [name for i, name in enumerate(inputs) if i not in controller.disturbances]
    return WiredPlant(
        [*controller.disturbances, *range(len(inputs), len(tags))],
        args.opcua,
        controller.sample_time,
        inputs={name: tags[name] for name in chosen},
        outputs={str(k): node for k, node in enumerate([*tags.values(), *operator_nodes])},
        u_bounds=tuple(bounds),
        safe={name: "hold" if np.isnan(u) else u for name, u in zip(chosen, safe, strict=True)},
        heartbeat=args.heartbeat,
        read_only=not args.write,
        user=args.user,
        certificate=args.certificate,
        key=args.key,
        server_certificate=args.server_certificate,
        insecure=args.insecure,
    )


def safe_input(
    controller: StochasticMPC, args: argparse.Namespace, names: Sequence[str], bounds: Array
) -> Array:
    """The value of `--safe` for each chosen input, with NaN for one that stays where it is."""
    if not args.write:
        return np.full(len(names), np.nan)
    if not args.safe:
        raise SettingError("--write needs --safe NAME=VALUE: the input to leave the plant with.")
    safe, switched = [], [controller.predictor.input_names[i] for i in controller.on_off]
    for (name, text), ends in zip(named(args.safe, names, "--safe").items(), bounds.T, strict=True):
        safe.append(value := np.nan if text == "hold" else number(text))
        if text != "hold" and np.isnan(value):
            raise SettingError(f"--safe of {name!r} must be a number or hold, not a node.")
        if text != "hold" and name in switched and value not in ends:
            raise SettingError(f"--safe of {name!r} must be {ends[0]:g}, {ends[1]:g} or hold.")
    if controller.u_polytope is not None:
        (matrix, levels), holds = controller.u_polytope, np.isnan(safe)
        with np.errstate(invalid="ignore"):  # 0 × ∞, for an input with no bound and no share
            least, most = np.sort(np.where(matrix, matrix * bounds[:, None], 0), axis=0)
        shares = np.where(holds, most, matrix * safe)
        # A row that held before also holds if the inputs that move all take their least share.
        relieved = holds.any() & (holds | (shares <= least)).all(axis=1)
        if ((shares.sum(axis=1) > levels) & ~relieved).any():
            raise SettingError(
                f"--safe {' '.join(args.safe)} can break the controller's u_polytope."
            )
    return np.array(safe)
