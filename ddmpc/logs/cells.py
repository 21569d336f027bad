"""What a single cell holds: a value, nothing, or text."""

import math
import re
from functools import lru_cache

MISSING = re.compile(
    r"|[+-]?(nan|inf|infinity|∞|1\.#(inf|ind|qnan)0*)|-?nan\(ind\)|n/?a|n\.a\.?|<na>|nat|null|none"
    r"|nil|missing|\\n|[-–—?.*]+|#+|#(n/a|na|nv|n/d|name\?|nom\?|[^\W\d][\w/]*!)|err:\d+"
    r"|unavailable|unknown|no data|pt created|bad( input)?|shutdown|i/o timeout",
    re.IGNORECASE,
)
# What a logger writes in place of a value: words, or an error code. "about 20" is neither.
STATUS = re.compile(r"\W*[^\W\d_]\D*|\[-\d+\] \D+|(?i:err(or)?|bad|fault)[\W_]*\d\w*")
SWITCHES = {"true": "1", "false": "0", "on": "1", "off": "0", "wahr": "1", "falsch": "0"}
TIME_NAME = (
    r"time|timestamp|datetime|date|zeit|zeitstempel|uhrzeit|datum|tiempo|tijd|время|时间|時間"
)
COUNTER_NAME = r"k|n|i|#|no|nr|index|idx|samples?|steps?|scan|record|counter|sequence"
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
_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@＝＋－＠]")


def inert(cell: object) -> object:
    """`cell`, with a leading ' if it is text that a spreadsheet would run as a formula."""
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) else cell


def uninert(name: str) -> str:
    """The inverse of `inert`."""
    return name[1:] if name.startswith("'") and _FORMULA.match(name, 1) else name


def normalise(text: str) -> str:
    """`text` with plain digits, blanks and minus signs in place of typographic ones."""
    return text if text.isascii() else text.translate(_PLAIN)


def as_text(cell: object) -> str:
    """Any cell as plain text, without blanks around it."""
    return normalise(
        cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    ).strip()


def plain_number(cell: object) -> float:
    """A first look at `cell`: its value with either decimal mark, or else NaN."""
    try:
        return float(as_text(cell).replace(",", "."))
    except ValueError:
        return math.nan


@lru_cache(maxsize=1 << 14)  # The search for the layout asks about each cell many times.
def is_value(cell: str) -> bool:
    """Whether `cell` looks like a number, a switch position or a time stamp."""
    cell = normalise(cell).strip()
    return bool(_NUMBER.fullmatch(cell) or STAMP.fullmatch(cell)) or cell.lower() in SWITCHES


def is_text(cell: str) -> bool:
    """Whether `cell` is neither a value nor a way of writing that there is none."""
    return not is_value(cell) and not MISSING.fullmatch(cell.strip())
