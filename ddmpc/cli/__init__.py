"""The `ddmpc` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import ddmpc
from ddmpc.cli import check, compare, demo, reproduce, run
from ddmpc.cli.console import any_encoding

_COMMANDS = {"demo": demo, "check": check, "run": run, "reproduce": reproduce, "compare": compare}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status."""
    with any_encoding():
        return _run(argv)


def _run(argv: Sequence[str] | None) -> int:
    parser = argparse.ArgumentParser(prog="ddmpc", description=ddmpc.__doc__)
    parser.add_argument("--version", action="version", version=f"ddmpc {ddmpc.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, module in _COMMANDS.items():
        text = module.__doc__ or ""
        module.configure(commands.add_parser(name, help=text.partition("\n")[0], description=text))
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _COMMANDS[args.command].run(args)
    except (ddmpc.DDMPCError, OSError) as error:
        print(f"ddmpc {args.command}: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _show_warning(message: Warning | str, *_args: object, **_kwargs: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
