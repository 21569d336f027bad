"""Say whether a log is good enough for control and, if not, what experiment to run.

It fits a predictor on the first 70% of the log and tests it on the rest. The exit status is 0 if
the log is good or usable, 1 if it is not, and 2 if it cannot be read.
"""

import argparse
import json
import warnings
from pathlib import Path

from ddmpc.arguments import as_confidence, as_count
from ddmpc.cli.check import reading
from ddmpc.cli.check.report import as_json, show
from ddmpc.diagnostics.diagnosis import Diagnosis, diagnose
from ddmpc.errors import SettingError

_FORMATS = (".png", ".pdf", ".svg")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.allow_abbrev = False  # or --output, mistyped for --outputs, would pass for it
    reading.configure(parser)
    parser.add_argument("--past", type=_past, default="auto", help="by default chosen from the log")
    parser.add_argument("--horizon", type=int, help="by default chosen from the log")
    parser.add_argument("--confidence", type=float, default=0.95, help="default: 0.95")
    parser.add_argument("--json", action="store_true", help="print JSON instead of the screen")
    parser.add_argument(
        "--figure", "-o", type=Path, default=Path("check.png"), help="default: check.png"
    )
    parser.add_argument(
        "--no-figure", dest="figure", action="store_const", const=None, help="save no figure"
    )


def run(args: argparse.Namespace) -> int:
    past = args.past if args.past == "auto" else as_count(args.past, "--past")
    horizon = None if args.horizon is None else as_count(args.horizon, "--horizon")
    confidence = as_confidence(args.confidence)
    if args.figure and args.figure.suffix.lower() not in _FORMATS:
        raise SettingError(f"--figure must end in {', '.join(_FORMATS)}, but is {args.figure}.")
    data, notes = reading.read(args)
    diagnosis = diagnose(data, past, horizon, confidence, notes)
    saved = args.figure if args.figure and _save(diagnosis, args.log.name, args.figure) else None
    if args.json:
        print(json.dumps(as_json(diagnosis, args.log, saved), indent=2, allow_nan=False))
    else:
        show(diagnosis, args.log, saved)
    return int(diagnosis.verdict == "unusable")


def _past(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None


def _save(diagnosis: Diagnosis, title: str, path: Path) -> bool:
    """Whether the figure was saved. The verdict is worth having without it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # names in any script
            diagnosis.plot(title).savefig(path, dpi=110)
    except OSError as error:
        warnings.warn(f"The figure was not saved: {error}", stacklevel=1)
        return False
    return True
