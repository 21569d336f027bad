"""Rewrite the text of instruments with a layout of their own as a plain table, line for line."""

import re
from collections import Counter
from datetime import datetime

from ddmpc.errors import DataError
from ddmpc.logs.cells import CLOCK, is_value
from ddmpc.logs.lines import find_delimiter, split

_NUMBER = r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?"
_MONITOR_STAMP = rf"(?m)^({CLOCK}) -> "
_LABELLED = re.compile(rf"(?<![\w.])([^\W\d][\w.]*) ?[:=] ?({_NUMBER}|nan|inf|ovf)(?![\w.:])")


def translate(data: bytes, source: str) -> tuple[bytes, int, float | None]:
    """The plain table, how many lines were added at its top, and any sample time declared."""
    head = data[:8192].decode(errors="ignore")
    lines = head.splitlines()[-21:-1] or head.splitlines()
    if head.startswith("LabVIEW Measurement") and "***End_of_Header***" in head:
        return _labview(data.decode(), source).encode(), 0, None
    if head.startswith("%time,field"):  # rostopic echo -p
        return b"time (ns)" + data.removeprefix(b"%time"), 0, None
    if rigol := re.match(rf"(X,.*),Start,Increment,?\n(Sequence.*),.+,({_NUMBER}),?(?=\n)", head):
        rest = data[len(rigol[0].encode()) :]
        return f"{rigol[1]}\n{rigol[2]}".encode() + rest, 0, float(rigol[3]) or None
    if rigol := re.match(rf".*\btInc ?= ?({_NUMBER})", head):
        return data, 0, float(rigol[1]) or None
    if re.match(rf'"?Record Length"?,[^,\n]*,[^,\n]*, *{_NUMBER},', head):
        return _tektronix(data.decode()).encode(), 1, None
    if 2 * sum(len(_LABELLED.findall(x)) > 1 and not _bare_value(x) for x in lines) > len(lines):
        return _labelled(data.decode()).encode(), 1, None
    if 2 * sum(bool(re.match(_MONITOR_STAMP, line)) for line in lines) > len(lines):
        mark = find_delimiter([re.sub(_MONITOR_STAMP, "", line) for line in lines])
        text = re.sub(_MONITOR_STAMP + r"(?=[^\W\d])", f"time{mark}", data.decode())
        return re.sub(_MONITOR_STAMP, rf"\1{mark}", text).encode(), 0, None
    return data, 0, None


def _labview(text: str, source: str) -> str:
    """A LabVIEW measurement file without its headers, and with a time on every row."""
    lines, mark = text.split("\n"), "," if re.search(r"(?m)^Separator.Comma", text) else "\t"
    tags: dict[str, list[str]] = {}
    names, special, start, row = "", False, 0.0, 0
    for k, line in enumerate(lines):
        special = line.startswith("***Start_Special") or (special and "***End_Special" not in line)
        if line.startswith("X_Value"):
            lines[k], names = "" if line == names else line.replace("X_Value", "Time (s)", 1), line
            steps = _labview_numbers(tags, "Delta_X")
            counts = _labview_numbers(tags, "Samples") or [2.0] * len(steps)
            # Written one sample at a time, a channel declares a step of 1 whatever its rate.
            rates = {step for step, count in zip(steps, counts, strict=False) if count > 1}
            if len(rates) > 1 and tags.get("X_Columns") != ["One"]:
                raise DataError(
                    f"The channels of {source} have different sample times, {sorted(rates)}. Log "
                    "them at one rate, or resample them and pass a DataFrame."
                )
            # A segment starts at X0 or, where that stays 0, at its date and time.
            tags.setdefault("first", tags.get("Date", [""])[:1] + tags.get("Time", [""])[:1])
            start, row = sum(_labview_numbers(tags, "X0")[:1]) or _labview_elapsed(tags), 0
        elif special or re.match(r"\*|(?!NaN|Inf)[^\W\d]", line):
            tag, *values = line.rstrip(mark).split(mark)
            lines[k], tags[tag] = "", [value for value in values if value]
        elif not line.strip(mark):
            lines[k] = ""
        elif line[0] == mark and names and rates and tags.get("X_Columns") == ["No"]:
            time = f"{start + row * min(rates):.15e}"
            lines[k], row = time.replace(".", tags.get("Decimal_Separator", ".")[0]) + line, row + 1
    return "\n".join(lines)


def _labview_numbers(tags: dict[str, list[str]], tag: str) -> list[float]:
    return [float(value.replace(",", ".")) for value in tags.get(tag, []) if is_value(value)]


def _labview_elapsed(tags: dict[str, list[str]]) -> float:
    """Seconds from the first segment to the latest, or 0 if their stamps do not tell."""
    try:
        stamps = (" ".join(tags["first"]), f"{tags['Date'][0]} {tags['Time'][0]}")
        first, last = (datetime.fromisoformat(stamp.replace("/", "-")) for stamp in stamps)
    except (LookupError, ValueError):
        return 0.0
    return (last - first).total_seconds()


def _tektronix(text: str) -> str:
    """Six columns to a channel: three of settings, the time, the value and an empty one."""
    rows = [split(line, ",") for line in text.splitlines()]
    sources = next((row[1::6] for row in rows[:20] if row[:1] == ["Source"]), [])
    names = [f",,,Time (s),{name}" for name in sources or ["CH1"]]
    blanked = (",".join(x if k % 6 > 2 else "" for k, x in enumerate(row)) for row in rows)
    return "\n".join([",,".join(names), *blanked, ""])


def _bare_value(line: str) -> bool:
    """Whether `line` holds a number without a label, as a table with remarks does."""
    return bool(re.search(r"\d", _LABELLED.sub("", re.sub(_MONITOR_STAMP, "", line))))


def _labelled(text: str) -> str:
    """Lines like "u:1.0,y:0.5", as the Arduino plotter takes them, under a header of the labels."""
    lines = text.splitlines()
    rows = [dict(_LABELLED.findall(line)) for line in lines]
    for row, line in zip(rows, lines, strict=True):
        if row and (stamp := re.match(_MONITOR_STAMP, line)):
            row["time stamp"] = stamp[1]
    counts = Counter(label for row in rows for label in row)
    names = [label for label, count in counts.items() if 2 * count > max(counts.values())]
    cells = (",".join(row.get(name, "nan") for name in names) if row else "" for row in rows)
    return "\n".join([",".join(names), *cells, ""])
