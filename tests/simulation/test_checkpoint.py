"""A study that is taken up again does what is missing, and only that."""

import random
import subprocess
import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from ddmpc import collect, compare
from ddmpc.errors import SettingError
from ddmpc.simulation.fingerprint import fingerprint
from tests.simulation.doubles import Deadbeat, lag


def study(folder, env=None, backoff=0.0, **settings):
    """The result, and the number of controllers that were built for it."""
    built = []

    def build(data):
        built.append(data)
        return Deadbeat(backoff + 0.01 * data.y.std())

    defaults = {"data": 5, "reference": 1, "steps": 4, "datasets": 2, "checkpoint": folder}
    return compare(env or lag(noise_std=0.1), {"a": build}, **(defaults | settings)), len(built)


def figures(result):
    return result.to_frame()[["dataset", "seed", "cost", "reward"]].to_numpy().tolist()


def test_a_repeated_study_builds_nothing_and_an_extended_one_only_what_is_new(tmp_path):
    first, built = study(tmp_path)
    again, rebuilt = study(tmp_path, score="reward")
    assert (built, rebuilt) == (2, 0) and again.to_frame().equals(first.to_frame())
    assert study(tmp_path, datasets=3)[1] == 1
    assert study(tmp_path, data=[5, 6])[1] == 2
    longer = study(tmp_path, runs=2)[0]
    assert longer.runs[0].fit_time == first.runs[0].fit_time != longer.runs[1].fit_time
    assert figures(longer) == figures(study(None, runs=2)[0])


def test_an_interrupt_keeps_every_finished_run(tmp_path):
    marks = tmp_path / "marks"

    class Marking(Deadbeat):
        def reset(self, history=None):
            marks.write_text(marks.read_text() + "x")
            if marks.read_text() == "xxx":
                raise KeyboardInterrupt

    marks.write_text("")
    settings = {"data": 5, "reference": 1, "steps": 4, "datasets": 1, "runs": 5}
    run = partial(compare, lag(noise_std=0.1), {"a": lambda data: Marking()}, **settings)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "kept")
    resumed = run(checkpoint=tmp_path / "kept")
    assert len(marks.read_text()) == 3 + 3
    assert figures(resumed) == figures(run())


@pytest.mark.parametrize(
    "change",
    [
        {"backoff": 0.1},
        {"env": lag(noise_std=0.2)},
        {"env": gym.wrappers.TransformReward(lag(noise_std=0.1), lambda r: 2 * r)},
        {"env": lag(noise_std=0.1, u_bounds=(-9, 0.7))},
        {"reference": lambda k: k},
        {"steps": 5},
        {"seed": 1},
        {"Q": 2},
        {"y_bounds": (None, 1)},
        {"data": lambda seed: collect(lag(), 5, seed)},
    ],
)
def test_no_run_with_other_settings_is_reused(tmp_path, change):
    study(tmp_path, datasets=1)
    assert study(tmp_path, datasets=1, **change)[1] == 1


def test_a_damaged_file_and_a_failed_run_are_done_again(tmp_path):
    first = study(tmp_path)[0]
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:100])
    again, built = study(tmp_path)
    assert built == 2 and figures(again) == figures(first)
    assert [study(tmp_path, backoff=np.nan)[1] for _ in range(2)] == [2, 2]


def test_a_study_whose_noise_never_repeats_is_taken_up_too(tmp_path):
    def make():
        return gym.wrappers.TransformObservation(
            lag(), lambda y: y + random.SystemRandom().random(), None
        )

    assert [study(tmp_path, make)[1] for _ in range(2)] == [2, 0]


class Native:
    """Like a compiled solver: it can be copied, and its state cannot be read."""

    def __init__(self, gain):
        self.gain = gain

    def __call__(self, y):
        return self.gain * y

    def __deepcopy__(self, memo):
        return self

    def __reduce__(self):
        raise RuntimeError("not outside its context")


def test_an_environment_with_a_native_part_is_known_by_its_response(tmp_path):
    envs = [gym.wrappers.TransformObservation(lag(), Native(gain), None) for gain in (1, 1, 2)]
    assert [study(tmp_path, env)[1] for env in envs] == [2, 0, 2]


def test_what_cannot_be_kept_is_refused_at_once(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SettingError, match="must name a folder"):
        study(tmp_path / "file")
    with pytest.raises(SettingError, match="needs a seed"):
        study(tmp_path, seed=None)
    with pytest.raises(SettingError, match=r"controller 'a'.*generator"):
        study(tmp_path, backoff=(x for x in "ab"))


PROGRAM = """
import functools
import numpy as np
GAIN, UNUSED, options = 1.0, 5, {"tags": {"a", "b", "c"}, "K": np.eye(2)}
@functools.cache
def helper(x, power=2):
    return GAIN * x**power
class Rival:
    scale = 3
    @property
    def size(self):
        return [helper(k) + 0.5 for k in options]
    def act(self):
        return super().act() - self.size
build = functools.partial(lambda data, k: Rival(), k=7)
"""


def fingerprint_of(program):
    names = {"__name__": "__main__"}
    exec(program, names)
    return fingerprint(names["build"])


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("import numpy", "\n# moved down\nimport numpy", True),
        ("1.0, 5", "1.0, 6", True),
        ("1.0, 5", "1.5, 5", False),
        ("eye(2)", "ones((2, 2))", False),
        ('"c"', '"d"', False),
        ("power=2", "power=3", False),
        ("GAIN * x", "GAIN / x", False),
        ("scale = 3", "scale = 4", False),
        ("+ 0.5", "+ 0.25", False),
        ("() - self", "() + self", False),
        ("k=7", "k=8", False),
    ],
)
def test_a_fingerprint_sees_every_edit_that_matters(old, new, same):
    assert old in PROGRAM
    assert (fingerprint_of(PROGRAM.replace(old, new)) == fingerprint_of(PROGRAM)) == same


def test_a_fingerprint_sees_a_module_that_a_function_imports(monkeypatch):
    def build(data):
        import my_settings

        return my_settings.GAIN

    monkeypatch.setitem(sys.modules, "my_settings", settings := type(sys)("my_settings"))
    settings.GAIN = 1
    before, settings.GAIN = fingerprint(build), 2
    assert fingerprint(build) != before


@pytest.mark.campaign
def test_another_process_takes_up_what_the_workers_kept(tmp_path):
    script = """
import ddmpc
from ddmpc.controllers import StochasticMPC
limits = {"u_bounds": (-2, 2)}
build = lambda data: StochasticMPC(ddmpc.MinMSEPredictor(data, 4, 8), **limits)
result = ddmpc.compare("ddmpc.envs:G1-v0", {"a": build}, data=200, reference=1, steps=9,
                       datasets=2, checkpoint="kept", n_jobs=2)
print(result.to_frame()[["cost", "fit_time"]].to_csv())
"""
    run = partial(subprocess.check_output, [sys.executable, "-c", script], cwd=tmp_path)
    assert run() == run()  # to the last digit of the timings
