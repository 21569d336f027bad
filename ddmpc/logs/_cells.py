"""What a single cell holds: a value, nothing, or text."""

import re
from numbers import Integral, Real
from typing import Any

import numpy as np

MISSING = re.compile(
    r"|[+-]?(nan|inf|infinity|∞|1\.#(inf|ind|qnan)0*)|-?nan\(ind\)|n/?a|n\.a\.?|<na>|nat|null|none"
    r"|nil|missing|\\n|[-–—?.*]+|#+|#(n/a|na|nv|n/d|name\?|nom\?|[^\W\d][\w/]*!)|err:\d+",
    re.IGNORECASE,
)
SWITCHES = {"true": "1", "false": "0", "on": "1", "off": "0", "wahr": "1", "falsch": "0"}
UNIT = r"(?:[%‰°]|[^\W\d_])[^\s,;|]{0,9}"
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,:]\d+)?"
DATE = (
    r"(?:\d{1,4}[-/]\d\d?[-/]\d{1,4}|\d\d?\.\d\d?\.\d{2,4}|\d{4}\.\d\d?\.\d\d?"
    r"|\d{1,4}\.?[- /]?[^\W\d_]{3,9}\.?[- /]?\d{2,4}|[^\W\d_]{3,9}\.? \d\d?,? \d{4})"
)
STAMP = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:{DATE}|(?:{DATE}(?:T|,? +|[_-])|[a-z]{{3}} +\d\d? |\d+ days?,? )?"
    rf"{CLOCK} ?(?:[ap]\.?m\.?)? ?(?:[a-z]{{1,5}})? ?(?:[+-]\d\d(?::?\d\d)?)?(?: \d{{4}})?)"
    r"|\d{8}[T_ ]\d{6}(?:\.\d+)?Z?",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"\(?[+-]?(?:(?:\d{1,3}(?:[.,'’ ]\d{3})+|\d+)(?:[.,]\d+|\.)?|[.,]\d+)(?:[ed][+-]?\d+)?[-)]?"
    rf"(?: ?%| ?°[CF]?| {UNIT})?",
    re.IGNORECASE,
)
# Not full Unicode compatibility folding, which would turn 10² into 102.
_PLAIN = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
    | {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": ""}
)


def normalise(text: str) -> str:
    """`text` with plain digits, blanks and minus signs in place of typographic ones."""
    return text if text.isascii() else text.translate(_PLAIN)


def is_value(cell: str) -> bool:
    """Whether `cell` looks like a number, a switch position or a time stamp."""
    cell = normalise(cell).strip()
    return bool(_NUMBER.fullmatch(cell) or STAMP.fullmatch(cell)) or cell.lower() in SWITCHES


def is_text(cell: str) -> bool:
    """Whether `cell` is neither a value nor a way of writing that there is none."""
    return not is_value(cell) and not MISSING.fullmatch(cell.strip())


def as_cell(value: Any) -> str:
    """The text for a value from a spreadsheet or a DataFrame.

    Floats take an exponent, the one form whose point can never be a thousands separator.
    """
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, Integral | np.bool_):
        return str(int(value))
    return f"{float(value):.16e}" if isinstance(value, Real) else str(value)
