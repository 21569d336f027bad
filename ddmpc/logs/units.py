"""The unit of a time column, and a sample time that the log states apart from any column."""

import math
import re

import numpy as np

from ddmpc.arguments import Array
from ddmpc.logs.cells import STAMP, plain_number
from ddmpc.logs.table import Doubt, Stated, Table, fold, listing, split_unit

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = re.compile(
    "(?P<ns>ns|nsec|nanos|nanoseconds?)|(?P<us>[uμ]s|[uμ]sec|micros|microseconds?)"
    "|(?P<ms>ms|msecs?|millis|milliseconds?)|(?P<s>s|secs?|seconds?|sek|sekunden|秒)"
    "|(?P<min>mins?|minutes?|minuten|mm:ss)|(?P<h>h|hrs?|hours?|std|stunden|hh?:mm)"
    "|(?P<d>d|days?|tage)"
)
_RATE = r"f_?s|(?:sampl(?:e|ing)|scan|log(?:ging)?)[ _]?(?:rate|freq(?:uency)?)|abtastrate"
SAMPLING_NAME = (
    rf"{_RATE}|t_?s|dt|delta[ _]?t|tinc|t_?sampl(?:e|ing)|sampl(?:e|ing)[ _]?(?:time|period)"
    r"|time[ _]?step|(?:t|time|sampl(?:e|ing)|scan|log(?:ging)?)?[ _]?interval|abtastzeit"
    r"|(?:sampled|logged) (?:at|every)|delta_x|x_?increment"
)
# With these capitals and no unit, they are as often a rise or a set point of a temperature, or a
# full scale.
_AMBIGUOUS = r"(?i:d|delta[ _]?)T|[FT]_?S"
_STATEMENT = re.compile(
    rf"(?<!\w)({SAMPLING_NAME})(?:_([mun]?s|sec|k?hz)| ?[(\[]([^)\]\n]*)[)\]])?"
    r'[ \t:="]+(?P<value>[.,]?\d+(?:[.,:/-]\d+| \d{3}\b)*(?:e[-+]?\d+)?)'
    r"(?:[ \t]?((?:[%°]|[^\W\d])[\w/]*+(?! ?=)))?",
    re.IGNORECASE,
)
_HERTZ = re.compile(r"([mkKMG]?)(?i:hz|sps|(?:1|sa?|samples?)/s(?:ec)?)")
_PREFIXES = {"m": 1e-3, "": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
# The seconds between rows that people set a logger to.
_USUAL = np.outer([0.01, 1, 60, 3600], [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 25, 30, 50]).ravel()


def unit_of(word: str) -> float | None:
    """The seconds in a unit such as "ms" or "Minuten"."""
    found = _UNIT_WORDS.fullmatch(fold(word))
    return UNITS[str(found.lastgroup)] if found else None


def statements(header: str, table: Table) -> list[Stated]:
    """What lines such as "Sample rate: 100 Hz" or "dt (ms)<tab>5" say; NaN where it is unclear."""
    stated, grouping = [], "." if table.shown_decimal == "," else ","
    for found in _STATEMENT.finditer(header):
        name, suffix, bracket, value, unit = found.groups("")
        if name in table.names or (name.lower().endswith("time") and STAMP.fullmatch(value)):
            continue
        # The number goes on, as in "1 min 30 s", or as in "1,5 s" that was cut at its comma.
        own_cell = header[found.start("value") - 1] == "\t"
        more = r" \d+ ?(s|sec|min|ms)\b" if unit else r"\t000" if own_cell else r"\t\d"
        unclear = re.fullmatch(rf"[1-9]\d*[{grouping}]\d{{3}}", value)
        number = math.nan if unclear or re.match(more, header[found.end() :]) else value
        stated.append(
            Stated(name, plain_number(number), suffix or bracket or unit, value.isdigit())
        )
    return stated


def stated_step(table: Table) -> tuple[float | None, list[str]]:
    """The sample time that the log states, and what there is to say about it."""
    steps, ambiguous, doubts = dict[str, float](), dict[str, float](), []
    for name, value, unit, bare, elsewhere in table.stated:
        if value <= 0 or value == math.inf:  # So MATLAB marks a model that has none.
            continue
        if elsewhere:
            doubts.append(f"{name!r} lies beside other signals")
        elif math.isnan(value):
            doubts.append(f"the value of {name!r} is unclear")
        elif hertz := _HERTZ.fullmatch(unit):
            steps[name] = 1 / value / _PREFIXES[hertz[1]]
        elif seconds := unit_of(unit):
            steps[name] = value * seconds
        elif not unit:
            rate = re.fullmatch(_RATE, stem := name.rpartition(".")[2], re.IGNORECASE)
            unsure = re.fullmatch(_AMBIGUOUS, stem) or (bare and value >= 4 and not rate)
            step = (1 / value if rate else value) * UNITS[table.time_unit or "s"]
            (ambiguous if unsure else steps)[name] = step
        elif re.match("(?i)sampl|scan|log", name):  # Ts in °C and FS in V are other quantities.
            doubts.append(f"the unit {unit!r} of {name!r} is unknown")
    if ambiguous and not steps and not table.time_unit:
        return None, [_unconfirmed(*next(iter(ambiguous.items())))]
    found = list((steps := steps or ambiguous).values())
    if found and np.allclose(found, found[0], atol=0):
        return found[0], []
    doubts = [f"{listing(map(repr, steps))} disagree"] if found else doubts[:1]
    return None, [f"{doubt}, so the sample time is not set" for doubt in doubts]


def implied_unit(table: Table, name: str, ticks: Array, certain: bool) -> float | None:
    """Seconds per tick of a numeric time column that declares no unit that is known."""
    start, steps = float(np.median(ticks)), np.abs(np.diff(ticks))
    step = float(np.median(steps))
    unix = next((u for u in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 < start * u < 4e9), None)  # 2001 to 2096
    if not unix and certain and (bracket := split_unit(name)[1]):
        table.notes.append(
            f"the unit {bracket!r} of {name!r} is unknown, so the sample time is not set; pass "
            f"time_unit= one of {', '.join(UNITS)}"
        )
        return None
    if is_serial_date(start) and _counts_days(table, name, steps):
        return UNITS["d"]
    # A spreadsheet keeps the time of day as a fraction, which seldom starts at zero.
    if 10 * step < ticks.min() < ticks.max() < 2 and _is_usual_in_days(steps):
        table.notes.append(_unconfirmed(name, step, ", not as a spreadsheet's days ('d')"))
    if not unix and (stated := stated_step(table)[0]):
        units = [*UNITS.values(), stated] if step == 1 else UNITS.values()  # It may count rows.
        if unit := next((u for u in units if math.isclose(u * step, stated, rel_tol=0.05)), None):
            table.notes += [
                f"{name!r} has no unit and was read as {stated:g} s between rows, as the log states"
            ] * (unit != 1)
            return unit
    # Slow logs are taken every so many half minutes, up to a week. Any other long step suggests a
    # finer clock. So do whole numbers that step as milliseconds do at 250 Hz or less, or that
    # began long before the log did.
    step *= unix or 1.0
    halves = step / 30
    calendar = abs(halves - round(halves)) < 0.01 * min(halves, 5) and step % 1000 and step < 1e6
    counts = not unix and not (ticks % 1).any()
    if (counts and ticks.min() >= 1000) or (not calendar and (step > 30 or (counts and step >= 4))):
        table.notes.append(_unconfirmed(name, step))
    return unix or 1.0


def is_serial_date(value: float) -> bool:
    """Whether a spreadsheet or MATLAB would show this number as a day from 1990 to 2100."""
    return 32874 < value < 73050 or 726834 < value < 767011


def _counts_days(table: Table, name: str, steps: Array) -> bool:
    """Whether these steps are more natural in days than in seconds."""
    if re.search("date|datum", fold(name)) or not steps.any():
        return bool(re.search("date|datum", fold(name)))
    median = np.median(steps[steps > 0])
    if _is_usual_in_days(steps):
        return True
    if days := bool(_is_odd(median) and median < 0.05):
        seconds = _mean_step(steps) * UNITS["d"]
        table.notes.append(_unconfirmed(name, seconds, ", as spreadsheet dates ('d')"))
    return days


def _is_usual_in_days(steps: Array) -> bool:
    mean = _mean_step(steps)
    return _is_odd(mean) and bool(np.isclose(mean * UNITS["d"], _USUAL, rtol=0.003).any())


def _mean_step(steps: Array) -> float:
    """It sees through the rounding of the last digit."""
    return float(steps[steps < 2.5 * np.median(steps[steps > 0])].mean())


def _is_odd(seconds: float) -> bool:
    return bool(seconds < 1e-4 or abs(seconds * 1e4 - round(seconds * 1e4)) > 0.01)


def _unconfirmed(name: str, step: float, why: str = "") -> Doubt:
    return Doubt(
        f"{name!r} has no unit and may mean {step:g} s between rows{why}, so the sample time is "
        f"not set; to set it, pass time_unit= one of {', '.join(UNITS)}"
    )
