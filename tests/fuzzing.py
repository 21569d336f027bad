"""What must hold for any input to the two parsers, and a search for inputs that break it.

The suite tries seeded damage. For a guided search, install atheris and run, with libFuzzer's flags:

    python -m tests.fuzzing log|container|predictor [CORPUS] -max_total_time=300
"""

import json
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["ddmpc.logs", "ddmpc.storage", "ddmpc.predictors"]):
        import ddmpc.logs.formats
        import ddmpc.logs.sampling
        import ddmpc.logs.tags

import numpy as np

import ddmpc
from ddmpc import storage

CALLS = [
    {"inputs": "u", "outputs": "y"},
    {"inputs": -2, "outputs": -1},
    {"inputs": 1, "outputs": 2, "time": 0},
    {"inputs": "u", "outputs": "y", "time": [0, 1], "every": 2},
    {"inputs": 0, "outputs": 1, "time": None, "decimal": ",", "delimiter": ";"},
    {"inputs": -2, "outputs": -1, "time_unit": "d", "dayfirst": True, "delimiter": " "},
]
SAMPLE = Path(__file__).parent / "predictors" / "format_1.ddmpc"
NUMBERS = [0, -1, 1, 3, 0.5, -1e300, 1e300, 2**31, 10**30, np.nan, np.inf, 1e-320]
VALUES = [*NUMBERS, None, True, "", "smm", "Predictor", "lagged", [], [[]], ["a"], [1, 2], {}]


def strictly(function):
    """Gives None for one of our errors. Any other error, or another library's warning, is a bug."""

    def call(*arguments):
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", ddmpc.DDMPCWarning)
            try:
                return function(*arguments)
            except ddmpc.DDMPCError:
                return None

    return call


@strictly
def log(content, path):
    """A file reads as a whole trajectory. The first byte chooses the call."""
    path.write_bytes(content[1:])
    data = ddmpc.read_log(path, **CALLS[sum(content[:1]) % len(CALLS)])
    assert len(data) and np.isfinite(data.u).all() and np.isfinite(data.y).all()
    assert data.sample_time is None or 0 < data.sample_time < np.inf
    return data


@strictly
def container(content, path):
    """A file opens. Content with a zero in front is its members, which get the right checksums."""
    if content[:1] == b"\0":
        manifest, _, array = content[1:].partition(b"\0")
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("ddmpc.json", manifest)
            archive.writestr("a", array)
    else:
        path.write_bytes(content)
    with storage.reading(path) as sections:
        assert isinstance(sections, dict) and all(isinstance(x, dict) for x in sections.values())
        return sections


@strictly
def predictor(content, path):
    """A file whose values were edited loads as a predictor that works. Three bytes are an edit."""
    with storage.reading(SAMPLE) as sections:
        pass
    for place, how, which in zip(content[::3], content[1::3], content[2::3], strict=False):
        if places := list(_places(sections["predictor"])):
            parent, key = places[place % len(places)]
            _edit(parent, key, how % 4, which)
    storage.write(path, sections)
    loaded = ddmpc.Predictor.load(path)
    u, y = np.ones((loaded.past, loaded.n_inputs)), np.ones((loaded.past, loaded.n_outputs))
    prediction = loaded.predict(u, y, np.ones((loaded.horizon, loaded.n_inputs)))
    assert np.isfinite(prediction.y).all() and np.isfinite(prediction.band(measured=True)).all()
    loaded.save(path)
    loaded.update(loaded.data)
    return loaded


def _places(tree):
    for key, value in tree.items():
        yield tree, key
        if isinstance(value, dict):
            yield from _places(value)


def _edit(parent, key, how, which):
    old = parent.pop(key)
    if how > 1 and isinstance(old, np.ndarray) and old.size and old.ndim:
        parent[key] = changed = old.astype(float)
        if how == 2:
            changed.flat[which % old.size] = NUMBERS[which % len(NUMBERS)]
        else:
            parent[key] = [-changed, 0 * (changed > 0), old[:0], old[1:], old.T, old > 0][which % 6]
    elif how:
        parent[key] = json.loads(json.dumps(VALUES[which % len(VALUES)]))


if __name__ == "__main__":
    target = {"log": log, "container": container, "predictor": predictor}[sys.argv.pop(1)]
    with tempfile.TemporaryDirectory() as folder:
        atheris.Setup(sys.argv, lambda content: target(content, Path(folder, "file.mat")))
        atheris.Fuzz()
