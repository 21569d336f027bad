import dataclasses
import io
import json
import os
import runpy
import sys
import types
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import ddmpc
from ddmpc import DataError, MinMSEPredictor, NoiseModel, Predictor, Trajectory, storage
from tests import fuzzing
from tests.support import fresh_query, stable_plant, white_log

SAMPLE = Path(__file__).with_name("format_1.ddmpc")
PLANT = stable_plant(np.random.default_rng(0), 2, 2, 1)
QUERY = fresh_query(PLANT, 2, 3, 0.05, np.random.default_rng(1)).arguments


class Weighted(Predictor):
    def __init__(self, data, past, horizon, weights=(1, np.inf), **options):
        self.weights = weights
        super().__init__(data, past, horizon, **options)

    def estimate(self, queries, outputs):
        return self.weights[0] * np.linalg.lstsq(queries, outputs)[0].T


def record(samples=200, seed=2):
    log = white_log(PLANT, samples, 0.05, np.random.default_rng(seed))
    names = {"input_names": ["pump", "Ventil ä"], "output_names": ["level"]}
    return Trajectory(log.u, log.y, 0.5, **names, breaks=[samples // 2])


def assert_same(one, other):
    """Compares every field, so that a new one which the format leaves out is noticed."""
    if dataclasses.is_dataclass(one):
        assert type(one) is type(other)
        for field in dataclasses.fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    else:
        np.testing.assert_equal(one, other)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rig.ddmpc"


@pytest.fixture(scope="module")
def predictor():
    return MinMSEPredictor(record(), 2, 3)


@pytest.mark.parametrize(
    "make",
    [
        MinMSEPredictor,
        partial(MinMSEPredictor, noise_std=0.05, matrix="page", gamma=np.ones((3, 2))),
        partial(MinMSEPredictor, noise=NoiseModel(0.05, pole=0.5, online=NoiseModel(0.1))),
        partial(ddmpc.SubspacePredictor, affine=False),
        ddmpc.SMMPredictor,
        partial(ddmpc.WassersteinPredictor, exact=True),
        partial(ddmpc.MinimaxPredictor, gammas=["smm", np.zeros((3, 2))]),
        partial(ddmpc.CausalPredictor, feedthrough=True),
        partial(Weighted, weights=[0.9, np.inf], matrix="page"),
    ],
)
def test_a_loaded_predictor_goes_on_as_the_saved_one_does(make, path):
    original, more = make(record(), 2, 3), record(300, 3)
    for start in (0, 100, 200):
        original.save(path)
        loaded = Predictor.load(path)
        assert repr(loaded) == repr(original) and loaded.data == original.data
        assert vars(loaded).keys() == vars(original).keys()
        assert_same(loaded.scales, original.scales)
        for first in (start, start + 50):
            assert_same(loaded.model, original.model)
            assert_same(loaded.predict(*QUERY).band(), original.predict(*QUERY).band())
            for each in (original, loaded):
                each.update(more[first : first + 50], forgetting=0.98)


def test_a_full_noise_model_is_kept(path):
    log = record(30)
    size = 5 * sum(len(span) - 4 for span in log.spans)
    full = 0.01 * (np.eye(size) + 0.2 * np.eye(size, k=1) + 0.2 * np.eye(size, k=-1))
    original = MinMSEPredictor(log, 2, 3, noise=NoiseModel(full=full, online=NoiseModel(0.1)))
    original.save(path)
    loaded = MinMSEPredictor.load(path)
    assert_same(loaded.model, original.model)
    assert_same(loaded.gamma, original.gamma)
    with pytest.raises(ddmpc.SettingError, match="one log"):
        loaded.update(log)


@pytest.mark.parametrize("kind", [MinMSEPredictor, ddmpc.CausalPredictor, Weighted])
def test_loading_does_not_fit(kind, path, monkeypatch):
    original = kind(record(), 2, 3)
    original.save(path)
    monkeypatch.setattr(kind, "_fit", None)
    assert_same(kind.load(path).predict(*QUERY).y, original.predict(*QUERY).y)


def test_the_file_of_format_1_opens():
    """It was fitted to y_k+1 = 0.5·y_k + u_k with noise 0.01. Never write this file anew."""
    loaded = MinMSEPredictor.load(SAMPLE)
    assert (loaded.input_names, loaded.output_names) == (("heater",), ("level",))
    assert (loaded.past, loaded.horizon, loaded.data.sample_time) == (2, 3, 0.5)
    prediction = loaded.predict([0, 0], [0, 0], [1, 1, 1])
    np.testing.assert_allclose(prediction.y[:, 0], [0, 1, 1.5], atol=0.01)
    assert np.ptp(prediction.band(measured=True), axis=0) == pytest.approx(0.045, abs=0.015)
    loaded.update(Trajectory(loaded.data.u, 2 * loaded.data.y))
    assert loaded.predict([0, 0], [0, 0], [1, 1, 1]).y[-1] == pytest.approx(3, abs=0.02)


def test_the_file_can_be_read_without_the_library(predictor, path):
    predictor.save(path)
    with np.load(path) as file:
        gain = json.loads(file["ddmpc.json"])["sections"]["predictor"]["model"]["gain"]
        query = np.concatenate([[1], QUERY[0], QUERY[2], QUERY[1]], axis=None)
        np.testing.assert_allclose(file[gain["$array"]] @ query, predictor.predict(*QUERY).y[:, 0])


def test_what_cannot_be_saved_is_named_and_the_old_file_stays(predictor, path, monkeypatch):
    predictor.save(path)
    before = path.read_bytes()
    with pytest.raises(TypeError, match=r"settings.weights\[1\], which is a function"):
        Weighted(record(), 2, 3, [1, lambda: 0]).save(path)

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        Weighted(record(), 2, 3).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_wrong_place_or_kind_is_explained(predictor, path):
    with pytest.raises(FileNotFoundError, match="no file"):
        Predictor.load(path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        predictor.save(path / "inside")
    with pytest.raises(DataError, match="regular file"):
        predictor.save(path.parent)
    predictor.save(path)
    with pytest.raises(TypeError, match="holds a MinMSEPredictor"):
        ddmpc.CausalPredictor.load(path)


def rewrite(path, change, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, change(name, content))


def edit(path, change):
    """Apply `change` to the predictor's section, as a later or an earlier release might."""
    with storage.reading(path) as sections:
        pass
    change(sections["predictor"])
    storage.write(path, sections)


def dicts(tree):
    """Every dict within `tree`."""
    if isinstance(tree, dict):
        yield tree
        for value in list(tree.values()):
            yield from dicts(value)


SINCE_FORMAT_3 = ("known", "missing", "fit", "posterior")
DIRECT = {"noise_std", "noise", "matrix", "affine", "region_gamma"}


@pytest.mark.parametrize(
    ("make", "keys"),
    [
        (MinMSEPredictor, DIRECT | {"gamma", "known"}),
        (ddmpc.SubspacePredictor, DIRECT | {"gamma"}),
        (ddmpc.SMMPredictor, DIRECT | {"gamma", "exact"}),
        (ddmpc.WassersteinPredictor, DIRECT | {"gamma", "exact"}),
        (partial(ddmpc.MinimaxPredictor, gammas=["smm"]), DIRECT | {"gammas"}),
        (ddmpc.CausalPredictor, {"noise_std", "feedthrough", "known"}),
    ],
)
def test_the_settings_are_those_of_format_3(make, keys):
    """A setting that is added here needs a value for the files that were saved without it."""
    assert set(make(record(), 2, 3).to_section()["settings"]) == keys


@pytest.fixture(scope="module")
def coloured():
    noise = NoiseModel(0.05, pole=0.5, online=NoiseModel(0.1), overlap=False)
    return MinMSEPredictor(record(), 2, 3, noise=noise)


def test_unknown_keys_are_ignored_at_every_level(predictor, coloured, path):
    for original in (predictor, coloured, Weighted(record(), 2, 3)):
        original.save(path)
        edit(path, lambda section: [x.update(later=np.ones(2)) for x in list(dicts(section))])
        loaded = Predictor.load(path)
        assert type(loaded) is type(original)
        assert_same(loaded.refit(record(seed=3)).model, original.refit(record(seed=3)).model)


def test_no_default_stands_in_for_a_missing_key(predictor, coloured, path):
    for original in (predictor, coloured, Weighted(record(), 2, 3)):
        section = original.to_section()
        for part in dicts({key: value for key, value in section.items() if key != "origin"}):
            part = section if "kind" in part else part
            for key in sorted(set(part) - {"origin", "NoiseModel", *SINCE_FORMAT_3}):
                value = part.pop(key)
                storage.write(path, {"predictor": section})
                part[key] = value
                with pytest.raises(DataError, match=key):
                    Predictor.load(path)


RIDGE = """
import numpy as np
import ddmpc

PENALTY = {penalty}

class {name}(ddmpc.Predictor):
    def estimate(self, queries, outputs):
        gram = queries.T @ queries + PENALTY * np.eye(queries.shape[1])
        return np.linalg.solve(gram, queries.T @ outputs).T
"""


@pytest.fixture
def define(tmp_path, monkeypatch):
    """Define a ridge predictor in a module, or in a script of that name."""
    defined = []

    def define(module, name, penalty=1, script=False):
        file = tmp_path / str(len(defined)) / f"{module}.py"
        file.parent.mkdir()
        file.write_text(RIDGE.format(name=name, penalty=penalty))
        holder = types.ModuleType("__main__" if script else module)
        vars(holder).update(runpy.run_path(str(file), run_name=holder.__name__))
        monkeypatch.setitem(sys.modules, holder.__name__, holder)
        defined.append(getattr(holder, name))
        return defined[-1]

    yield define
    for kind in defined:
        forget(kind)


def forget(kind):
    kind.__name__ = "forgotten"


def test_a_class_never_loads_as_its_namesake(define, path):
    first, second = define("one", "SubspacePredictor"), define("two", "SubspacePredictor", 300)
    kinds = first, second, ddmpc.SubspacePredictor
    for kind in kinds:
        kind(record(), 2, 3).save(path)
        assert type(Predictor.load(path)) is type(kind.load(path)) is kind
        for other in set(kinds) - {kind}:
            with pytest.raises(TypeError, match="holds a SubspacePredictor"):
                other.load(path)
    first(record(), 2, 3).save(path)
    forget(first)
    with pytest.raises(TypeError, match=r"from one\b.*__module__ = 'one'"):
        Predictor.load(path)
    second.__module__ = "one"
    assert type(Predictor.load(path)) is second


@pytest.mark.parametrize(
    ("module", "penalty", "script", "loads"),
    [
        ("train", 2, True, True),  # edited
        ("train", 2, False, True),  # edited, and imported
        ("run", 1, True, True),  # pasted
        ("run", 2, True, False),
    ],
)
def test_a_class_from_a_script_is_known_by_its_place_or_its_code(
    define, path, module, penalty, script, loads
):
    saved = define("train", "Ridge", script=True)
    saved(record(), 2, 3).save(path)
    forget(saved)
    kind = define(module, "Ridge", penalty, script)
    if loads:
        assert type(Predictor.load(path)) is kind
    else:
        with pytest.raises(TypeError, match="holds a Ridge"):
            Predictor.load(path)


def test_a_file_without_an_origin_loads_if_one_class_fits(define, path):
    own = define("one", "SubspacePredictor")
    for kind in (ddmpc.SubspacePredictor, own):
        kind(record(), 2, 3).save(path)
        edit(path, lambda section: section.pop("origin"))
        assert type(Predictor.load(path)) is kind
    define("two", "SubspacePredictor", 300)
    with pytest.raises(TypeError, match="several classes"):
        Predictor.load(path)
    assert type(own.load(path)) is own


def header(descr, shape):
    stream = io.BytesIO()
    fields = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, fields)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("json", lambda old: old.replace(b'"version": 3', b'"version": 9'), "Upgrade"),
        ("json", lambda old: old.replace(b'"past": 2', b'"past": 2000000000'), "gain is not"),
        ("json", lambda old: old.replace(b'"bias"', b'"bios"'), "lacks 'bias'"),
        ("json", lambda old: old.replace(b': "posterior"', b': "square"'), "matrix must be"),
        ("json", lambda old: b"[" * 100_000, "damaged"),
        ("gain", lambda old: header("<f8", (10**9, 10**9)), "declares the shape"),
        ("gain", lambda old: header("|O", (1,)) + bytes(8), "not plain numbers"),
        ("gain", lambda old: old[:-8] + np.float64("nan").tobytes(), "finite"),
    ],
)
def test_a_changed_file_is_refused(predictor, path, member, change, message):
    predictor.save(path)
    rewrite(path, lambda name, content: change(content) if member in name else content)
    with pytest.raises(DataError, match=message):
        Predictor.load(path)


def test_a_file_never_takes_more_memory_than_its_size(predictor, path, monkeypatch):
    predictor.save(path)
    content = bytearray(path.read_bytes())
    entry = content.index(b"PK\x01\x02")
    content[entry + 20 : entry + 28] = (2**30).to_bytes(4, "little") * 2
    path.write_bytes(content)
    with pytest.raises(DataError, match="claim more bytes"):
        Predictor.load(path)
    predictor.save(path)
    rewrite(path, lambda _, content: content + bytes(10**6), zipfile.ZIP_DEFLATED)
    with pytest.raises(DataError, match="compressed"):
        Predictor.load(path)
    monkeypatch.setattr(storage, "MAX_BYTES", 1000)
    with pytest.raises(DataError, match="no more than 1,000"):
        Predictor.load(path)
    with pytest.raises(DataError, match="at most 1,000"):
        predictor.save(path)


def test_random_damage_is_refused_or_harmless(path):
    original, rng = MinMSEPredictor(record(40), 2, 3, noise_std=0.05), np.random.default_rng(0)
    original.save(path)
    content, refused = path.read_bytes(), 0
    for trial in range(200):
        damaged, place = bytearray(content), rng.integers(len(content))
        damaged[place] ^= 1 << int(rng.integers(8))
        path.write_bytes(damaged if trial % 4 else content[:place])
        try:
            loaded = Predictor.load(path)
        except DataError:
            refused += 1
        else:
            assert_same(loaded.model, original.model)
    assert refused > 150


@pytest.mark.parametrize("count", [80, pytest.param(2000, marks=pytest.mark.campaign)])
def test_edited_values_are_refused_or_give_a_predictor_that_works(path, count):
    rng = np.random.default_rng(count)
    loads = [fuzzing.predictor(rng.bytes(3), path) is not None for _ in range(count)]
    assert 0.05 < np.mean(loads) < 0.8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x["model"]["calibration"]["scores"].update(step=np.ones(0)), "no scores"),
        (lambda x: x["model"]["calibration"]["counts"].update(step=np.nan), "impossible count"),
        (lambda x: x["model"]["covariance"]["norm"].fill(1e300), "norm is not"),
        (lambda x: x["updates"]["recent"]["u"].fill(1e300), "u is not"),
        (lambda x: x["settings"].update(noise_std=1e300), "too large"),
    ],
)
def test_what_fuzzing_found(predictor, path, change, message):
    predictor.save(path)
    edit(path, change)
    with pytest.raises(DataError, match=message):
        Predictor.load(path)


def random_tree(rng, depth=3):
    kind = rng.integers(7 if depth else 5)
    if kind < 5:
        array = rng.normal(size=rng.integers(0, 3, rng.integers(1, 4)))
        number = rng.choice([0.1, -np.inf, np.nan, 1e-320])
        return [array.T, array > 0, float(number), 'ä"\0', None][kind]
    items = [random_tree(rng, depth - 1) for _ in range(rng.integers(4))]
    return items if kind == 5 else {f"../{k} é": item for k, item in enumerate(items)}


def test_any_tree_comes_back_from_the_container(path):
    rng = np.random.default_rng(0)
    sections = {"a": {str(k): random_tree(rng) for k in range(100)}, "b": {}}
    storage.write(path, sections)
    np.testing.assert_equal(fuzzing.container(path.read_bytes(), path), sections)
