"""Rewrite the text of instruments with a layout of their own as a plain table, line for line."""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from datetime import datetime
from itertools import zip_longest

from ddmpc.errors import DataError, warn
from ddmpc.logs.cells import CLOCK
from ddmpc.logs.lines import find_delimiter, split
from ddmpc.logs.table import fold

_NUMBER = r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?"
_MONITOR_STAMP = rf'(?m)^"?({CLOCK}) -> '
_LABELLED = re.compile(rf"(?<![\w.])([^\W\d][\w. ]*?) ?[:=] ?({_NUMBER}|nan|inf|ovf)(?![\w.:])")


def translate(data: bytes, source: str) -> tuple[str, str] | None:
    """Any line to add at the top, and the plain table; None if `data` is plain."""
    head = data[:8192].decode(errors="ignore")
    # Lines from the middle are samples, whatever details come before or after those.
    lines = data[len(data) // 2 : len(data) // 2 + 4096].decode(errors="ignore").splitlines()[1:-1]
    if re.search(r"(?is)LabVIEW.Measurement.*\*\*\*End_of_Header", head):
        return "", _labview(data.decode(), source)
    if re.search(r"(?i)%time\b.*\bfield|\bfield.*%time\b", head):  # rostopic echo -p
        return "", re.sub("(?i)%time", "time (ns)", data.decode(), count=1)
    if rigol := re.search(r"(?im)^(.*\bincrement\b.*)\n(.*\b(?:sequence|volt|amp|watt)\b.*)", head):
        mark = find_delimiter(lines)
        columns = list(zip_longest(*(split(line, mark) for line in rigol.groups()), fillvalue=""))
        step = _numbers([below for name, below in columns if fold(name) == "increment"])
        names = (("", "") if fold(x[0]) in ("start", "increment") else x for x in columns)
        header = "\n".join(mark.join(f'"{x}"' for x in row) for row in zip(*names, strict=True))
        if step:
            return f"# tInc={step[0]!r}\n", data.decode().replace(rigol[0], header, 1)
    if beside := re.match(
        r'(?i)[" ]*Record Length[" ]*([,;\t])(?:(?:(?!\1).)*\1){2}[" ]*[-+.]?\d', head
    ):
        return _tektronix(data.decode(), beside[1])
    if 2 * sum(map(_is_labelled, lines)) > len(lines):
        return _labelled(data.decode())
    if 2 * sum(bool(re.match(_MONITOR_STAMP, line)) for line in lines) > len(lines):
        mark = find_delimiter([re.sub(_MONITOR_STAMP, "", x).replace('"', "") for x in lines])
        text = re.sub(_MONITOR_STAMP + r"(?=[^\W\d])", f"time{mark}", data.decode())
        return "", re.sub(_MONITOR_STAMP, rf"\1{mark}", text).replace('"', "")
    return None


def _labview(text: str, source: str) -> str:
    """A LabVIEW measurement file without its headers, and with a time on every row."""
    lines, mark = text.split("\n"), "," if re.search(r"(?m)^Separator.Comma", text) else "\t"
    tags: dict[str, list[str]] = defaultdict(list)
    names, special, start, row, stamps = "", False, 0.0, 0, []
    for k, line in enumerate(lines):
        special = line.startswith("***Start_Special") or (special and "***End_Special" not in line)
        if line.startswith("X_Value"):
            lines[k] = "" if line == names else line.replace("X_Value", "X_Value (s)", 1)
            names = line
            steps = _numbers(tags["Delta_X"])
            counts = _numbers(tags["Samples"]) or [2.0] * len(steps)
            # Written one sample at a time, a channel declares a step of 1 whatever its rate.
            rates = {step for step, count in zip(steps, counts, strict=False) if count > 1}
            if len(rates) > 1 and tags["X_Columns"] != ["One"]:
                raise DataError(
                    f"The channels of {source} have different sample times, {sorted(rates)}. Log "
                    "them at one rate, or resample them and pass a DataFrame."
                )
            # A segment starts at X0 or, where that stays 0, at its date and time.
            with suppress(IndexError, ValueError):
                stamp = f"{tags['Date'][0]} {tags['Time'][0]}".replace("/", "-")
                stamps.append(datetime.fromisoformat(stamp))
            elapsed = (stamps[-1] - stamps[0]).total_seconds() if stamps else 0.0
            start, row = sum(_numbers(tags["X0"][:1])) or elapsed, 0
        elif special or re.match(r"\*|(?!NaN|Inf)[^\W\d]", line):
            tag, *values = line.split(mark)
            lines[k], tags[tag] = "", [x.strip() for x in values if x.strip()]
        elif not line.strip(mark + " "):
            lines[k] = ""
        elif line[0] == mark and names and rates and tags["X_Columns"] == ["No"]:
            time = f"{start + row * min(rates):.15e}"
            lines[k] = time.replace(".", "".join(tags["Decimal_Separator"] or ".")) + line
            row += 1
    return "\n".join(lines)


def _numbers(cells: list[str]) -> list[float]:
    return [
        float(x) for cell in cells if re.fullmatch(_NUMBER, x := cell.replace(",", ".").strip())
    ]


def _tektronix(text: str, mark: str) -> tuple[str, str]:
    """Six columns to a channel: three of settings, the time, the value and an empty one."""
    rows = [split(line, mark) for line in text.splitlines()]
    sources = next((row[1::6] for row in rows[:20] if row[:1] == ["Source"]), [])
    names = ",,".join(f"Setting,Value,Unit,Time (s),{name}" for name in sources or ["CH1"])
    blanked = (mark.join(x if k % 6 > 2 else "" for k, x in enumerate(row)) for row in rows)
    return names.replace(",", mark) + "\n", "\n".join([*blanked, ""])


def _is_labelled(line: str) -> bool:
    """Whether `line` has numbers, and all with a label, unlike a table with remarks."""
    rest, count = _LABELLED.subn("", re.sub(_MONITOR_STAMP, "", line))
    return count > 0 and not re.search(r"\d", rest)


def _labelled(text: str) -> tuple[str, str]:
    """Lines like "u:1.0,y:0.5", as the Arduino plotter takes them, under a header of the labels."""
    rows: list[dict[str, str]] = []
    sample: dict[str, str] = {}
    for line in text.splitlines():
        found = dict(_LABELLED.findall(line))
        rows.append({})
        if found and (not sample or found.keys() & sample):  # Until then, one sample goes on.
            sample = rows[-1]
            sample.update(("time stamp", stamp) for stamp in re.findall(_MONITOR_STAMP, line))
        sample.update(found)
    counts = Counter(label for row in rows for label in row)
    names = [label for label, count in counts.items() if 10 * count > max(counts.values())]
    if rare := [label for label in counts if label not in names]:
        warn(f"Skipped the values labelled {rare[:5]}, which are on under a tenth of the lines.")
    cells = (",".join(row.get(name, "nan") for name in names) if row else "" for row in rows)
    return ",".join(names) + "\n", "\n".join([*cells, ""])
