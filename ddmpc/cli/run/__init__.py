"""Run a saved controller on a plant behind an OPC UA server, at its log's sample time.

Without --write nothing is written, and what it would do is shown beside what the plant gets.
This is no safety system.
"""

import argparse
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ddmpc.arguments import as_count


def configure(parser: argparse.ArgumentParser) -> None:
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add = parser.add_argument
    add("file", type=Path, help="a controller, as its save method wrote it")
    add("--opcua", required=True, metavar="URL", help="such as opc.tcp://plc:4840")
    add("--tag", metavar="NAME=NODE_ID", help="for each input and output of the log", **many)
    add(
        "--reference", metavar="[NAME=]VALUE", help="for each output, a number or a node id", **many
    )
    limit = "limit of an input or an output, a number or a node id; it can only tighten the file's"
    add("--low", metavar="NAME=VALUE", help=f"a lower {limit}", **many)
    add("--high", metavar="NAME=VALUE", help=f"an upper {limit}", **many)
    add("--safe", metavar="NAME=VALUE", help="the input to leave the plant with, or hold", **many)
    add("--enable", metavar="NODE_ID", help="a Boolean; while it is false, no input is written")
    add("--write", action="store_true", help="control the plant; needs --safe")
    add("--log", type=Path, metavar="CSV", help="append a row for each sample")
    add("--steps", type=int, metavar="N", help="stop after this many samples")
    add("--heartbeat", metavar="NODE_ID", help="toggled at each sample while fit to control")
    add("--user", help="the password comes from DDMPC_OPCUA_PASSWORD, or is asked for")
    add("--certificate", type=Path, help="this client's, to sign and encrypt with")
    add("--key", type=Path, help="that certificate's private key")
    add("--server-certificate", type=Path, help="the one that the server must have")
    add("--insecure", action="store_true", help="allow a password in clear, or an unknown server")


def run(args: argparse.Namespace) -> int:
    from ddmpc.cli.run.console import never_blocking
    from ddmpc.cli.run.session import Session

    steps = None if args.steps is None else as_count(args.steps, "--steps")
    with never_blocking(), _ending_on_signals() as last_stretch:
        session = Session(args)
        try:
            session.run(steps)
        finally:
            last_stretch()
            session.end()
    return 0


@contextmanager
def _ending_on_signals() -> Iterator[Any]:
    """The first signal to end raises. Later ones, and any after the yielded call, are ignored."""
    from ddmpc.envs.endings import KILLING

    numbers = [signal.SIGINT, *KILLING]
    before = {n: handler for n in numbers if (handler := signal.getsignal(n)) != signal.SIG_IGN}

    def ignore() -> None:
        for number in before:
            signal.signal(number, signal.SIG_IGN)

    def end(number: int, _: object) -> None:
        ignore()
        sys.exit(128 + number)

    try:
        for number in before:
            signal.signal(number, end)
        yield ignore
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
