"""From the command's arguments to the plant that a controller's channels are wired to."""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import OpcUaPlant
from ddmpc.errors import SettingError

_NODE_IDS = ("ns=", "nsu=", "i=", "s=", "g=", "b=")  # how they may begin


class Wiring(NamedTuple):
    """The plant's observation is every input, then the outputs, then the references with tags.

    Attributes:
        reference: The fixed ones, and NaN for those with tags.
        safe: None if nothing is to be written.
    """

    plant: OpcUaPlant
    chosen: list[int]
    reference: Array
    safe: Array | None


class _Unrecorded(OpcUaPlant):
    def _record(self, row: Array) -> None:
        """The command keeps a log of its own, and nothing in memory."""


def wire(controller: StochasticMPC, args: argparse.Namespace) -> Wiring:
    """Check all the arguments, and only then connect."""
    predictor = controller.predictor
    inputs, outputs = predictor.input_names, predictor.output_names
    if not (sample_time := predictor.data.sample_time):
        raise SettingError(
            f"The log behind {args.file} has no sample time. Give sample_time= to read_log or "
            "Trajectory, and save the controller again."
        )
    if args.write and not args.safe:
        raise SettingError("--write needs --safe NAME=VALUE: the input to leave the plant with.")
    chosen = [i for i in range(len(inputs)) if i not in controller.disturbances]
    names, tags = [inputs[i] for i in chosen], _named(args.tag, inputs + outputs, "--tag")
    # An output that is not tracked needs no reference.
    free = zip(outputs, predictor.scales.output_mean, np.diag(controller.Q), strict=True)
    unused = {name: str(mean) for name, mean, tracked in free if not tracked}
    goals = _named(args.reference, outputs, "--reference", unused)
    reference = np.array([_number(text) for text in goals.values()])
    nodes = [*tags.values(), *(text for text in goals.values() if np.isnan(_number(text)))]

    low, high = (np.atleast_2d(side)[0] for side in controller.u_bounds)
    safe = None
    if args.write:
        safe = np.array([_number(text) for text in _named(args.safe, names, "--safe").values()])
        matrix, levels = controller.u_polytope or (np.zeros((0, len(names))), np.zeros(0))
        if (matrix @ safe > levels).any():
            raise SettingError(f"--safe is {safe}, which breaks the controller's u_polytope.")
    plant = _Unrecorded(
        args.opcua,
        sample_time,
        inputs={name: tags[name] for name in names},
        outputs={str(i): node for i, node in enumerate(nodes)},
        u_bounds=(low, high),
        safe=np.clip(0, low, high) if safe is None else safe,
        heartbeat=args.heartbeat,
        read_only=not args.write,
        user=args.user,
        certificate=args.certificate,
        key=args.key,
        server_certificate=args.server_certificate,
        insecure=args.insecure,
    )
    return Wiring(plant, chosen, reference, safe)


def _named(
    given: list[str], names: Sequence[str], flag: str, defaults: dict[str, str] | None = None
) -> dict[str, str]:
    """The text for each name, in their order. Texts with no name at all are taken in that order."""
    found = {}
    for text in given:
        if fitting := [name for name in names if text.startswith(f"{name}=")]:
            if (name := max(fitting, key=len)) in found:
                raise SettingError(f"{flag} gives {name!r} twice.")
            found[name] = text[len(name) + 1 :]
        elif flag == "--tag" or len(given) != len(names) or found or _has_name(text):
            raise SettingError(f"{flag} {text} names none of {list(names)}.")
    found = (defaults or {}) | (found or dict(zip(names, given, strict=False)))
    if lacking := [name for name in names if name not in found]:
        raise SettingError(f"{flag} gives nothing for {lacking}.")
    return {name: found[name] for name in names}


def _has_name(text: str) -> bool:
    return "=" in text and not text.startswith(_NODE_IDS)


def _number(text: str) -> float:
    """NaN for what may be a node id."""
    try:
        if np.isfinite(value := float(text)):
            return value
    except ValueError:
        if text.startswith(_NODE_IDS):
            return np.nan
    raise SettingError(f"{text!r} is neither a number nor a node id.")
