"""Time of `read_log` against `pandas.read_csv` on the same file.

Usage: python benchmarks/reading.py [--rows 1000000] [--repeats 3] [FORM ...]

Each file has a time, two inputs and two outputs. pandas is told the separator and the decimal
mark, and leaves date stamps as text; `read_log` is told nothing, and also reads the stamps and
checks the sampling. Times are the least CPU time of the repeats.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ddmpc

GERMAN = {"sep": ";", "decimal": ","}
# For each form: the decimals of a value, the format of a stamp, and the options of `to_csv`.
FORMS = {
    "4 decimals": (4, None, {}),
    "17 digits": (None, None, {}),
    "blanks": (4, None, {"sep": " "}),
    "semicolons, decimal commas, CRLF": (4, None, GERMAN | {"lineterminator": "\r\n"}),
    "ISO stamps": (4, "%Y-%m-%dT%H:%M:%S.%fZ", {}),
    "day-first stamps, decimal commas": (4, "%d.%m.%Y %H:%M:%S", GERMAN),
    "12-hour stamps": (4, "%m/%d/%Y %I:%M:%S %p", {}),
    "quoted": (4, None, {"quoting": 1}),
    "status words in 0.1% of rows": (4, None, {"na_rep": "I/O Timeout"}),
    "one status word": (4, None, {"na_rep": "Err"}),
}


def write(path, rows, decimals, stamp, options):
    """Write a log, and return the values that it holds."""
    rng = np.random.default_rng(0)
    values = rng.normal(20, 10, size=(rows, 4))
    values = values if decimals is None else values.round(decimals)
    if "na_rep" in options:
        values[rng.choice(rows, 1 if options["na_rep"] == "Err" else rows // 1000), 3] = np.nan
    times = np.arange(rows) / 10
    if stamp:
        times = pd.date_range("2024-03-10", periods=rows, freq="s").strftime(stamp)
    frame = pd.DataFrame(values, pd.Index(times, name="time"), ["u1", "u2", "y1", "y2"])
    frame.to_csv(path, **options)
    return values[~np.isnan(values).any(axis=1)]


def timed(function, *args, **options):
    start = time.process_time()
    result = function(*args, **options)
    return time.process_time() - start, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("forms", nargs="*", default=list(FORMS))
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"pandas {pd.__version__}\n\n| form | read_log | read_csv | ratio | exact |")
    print("|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for form in args.forms:
            values = write(path, args.rows, *FORMS[form])
            told = {k: v for k, v in FORMS[form][2].items() if k in GERMAN}
            ours = theirs = np.inf
            for _ in range(args.repeats):
                seconds, log = timed(ddmpc.read_log, path, ["u1", "u2"], ["y1", "y2"])
                ours, theirs = min(ours, seconds), min(theirs, timed(pd.read_csv, path, **told)[0])
            exact = "yes" if np.array_equal(np.hstack([log.u, log.y]), values) else "no"
            print(f"| {form} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.1f} | {exact} |")


if __name__ == "__main__":
    main()
