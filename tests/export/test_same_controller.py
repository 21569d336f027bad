"""The C controller is the Python one, over random plants, limits and sensor faults."""

import struct
import subprocess
from collections import Counter
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import ddmpc
from benchmarks import faults
from benchmarks.plants import draw_plant
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.export import build
from ddmpc.controllers.export.sources import controller_files
from ddmpc.controllers.export.translation import TranslatedStep
from ddmpc.controllers.health.faults import MESSAGES
from ddmpc.errors import SettingError, collect_warnings
from tests.export.scenarios import STEPS, Scenario

EVENTS = "optimal", "relaxed", "failed", "upper", "rate", "lost", "back-off", "set aside", "held"
FUNCTIONS = "step", "reset", "report_applied", "set_limits", "set_u_reference", "set_max_iterations"
FUNCTIONS += ("set_price",)


@cache
def outcome(case, dtype):
    """The scenario, the compiled controller, each step's results, and the calls for calls.c."""
    scenario, calls = Scenario(case), bytearray()
    compiled = scenario.controller.compile(dtype=dtype)

    def recorded(name, function, pointer, *arguments):
        numbers = [value for value in arguments if isinstance(value, int)]
        arrays = [value for value in arguments if isinstance(value, bytes | None)]
        calls.extend(struct.pack("4i", FUNCTIONS.index(name), *[*numbers, 0, 0, 0][:3]))
        for array in [*arrays, None, None, None][:3]:
            calls.extend(struct.pack("i", -1 if array is None else len(array)) + (array or b""))
        return function(pointer, *arguments)

    handle = compiled._handle
    handle.functions = {name: partial(recorded, name, handle.functions[name]) for name in FUNCTIONS}
    return scenario, compiled, list(scenario.run(compiled)), calls


def in_float32():
    """The outcomes of the cases for which float32 is not refused, the richest first."""
    for case in range(3, 8):
        with suppress(SettingError):
            yield outcome(case, "float32")


@pytest.mark.parametrize("cases", [range(8), [8, 9, 11, 12, 13, 14, 16, 18]])
@pytest.mark.campaign
def test_every_input_status_and_plan_agrees(cases, quick_build):
    events = Counter()
    for case in cases:
        (scenario, _, steps, _), exact = outcome(case, "float64"), True
        plant, where = scenario.plant, f"case {case}"
        u_unit = plant.u_unit[scenario.chosen]
        for python, c, u, v in steps:
            # Once DAQP has given up, Python goes on with a conic solver and C with lower prices.
            exact &= python.solver == "daqp"
            if not exact:
                if python.status == "failed" and python.solver != "daqp":
                    break
                assert c.status == python.status, where
                assert np.abs((u - v) / u_unit).max() < 0.1, where
                continue
            assert (c.status, c.set_aside) == (python.status, python.set_aside), where
            assert np.abs((u - v) / u_unit).max() < 1e-6, where
            assert np.abs((c.inputs - python.inputs) / u_unit).max() < 1e-3, where
            for name in ("outputs", "margins", "back_off"):
                difference = (getattr(c, name) - getattr(python, name)) / plant.y_unit
                assert np.abs(difference).max() < 1e-3, (where, name)
            if python.target is not None:
                assert np.abs((c.target.y - python.target.y) / plant.y_unit).max() < 1e-4, where
            assert [r.limit for r in c.relaxations] == [r.limit for r in python.relaxations], where
            events["exact"] += 1
        events += scenario.events
    assert events["exact"] > 8 * 100
    assert [event for event in EVENTS if not events[event]] == []


@pytest.mark.campaign
@pytest.mark.parametrize("case", [10, 15])
def test_on_off_inputs_agree_but_for_near_ties_where_limits_are_out_of_reach(case, quick_build):
    scenario, _, steps, _ = outcome(case, "float64")
    unit = scenario.plant.u_unit[scenario.chosen]
    assert np.mean([np.abs((u - v) / unit).max() < 1e-6 for *_, u, v in steps]) > 0.7
    assert np.mean([c.status == python.status for python, c, *_ in steps]) > 0.97


@pytest.mark.parametrize("case", [8, 10])
def test_float32_is_refused_for_a_bill_alone_and_for_on_off_inputs(case):
    with pytest.raises(SettingError, match="float32 is too coarse"):
        Scenario(case).controller.compile(dtype="float32")


@pytest.mark.parametrize("family", ["lag", "integrator"])
@pytest.mark.campaign
def test_both_raise_and_clear_the_same_faults(family, quick_build):
    rng, named = np.random.default_rng(0), set()
    plant = draw_plant(family, rng)
    predictor = ddmpc.MinMSEPredictor(faults.load_log(plant, rng))
    python = StochasticMPC(predictor, u_bounds=(-3, 3), disturbances=[1])
    compiled = python.compile()

    def act(y, reference, disturbance=0.0):
        compiled.act(y, reference, disturbance=disturbance)
        compiled.report_applied(u := python.act(y, reference, disturbance=disturbance))
        assert compiled.last_step.faults == python.monitor.faults
        return u

    def on_both(name):
        return lambda *arguments: [getattr(c, name)(*arguments) for c in (python, compiled)]

    both = SimpleNamespace(act=act, monitor=python.monitor)
    both.reset, both.report_applied = on_both("reset"), on_both("report_applied")
    with collect_warnings():
        for run in faults.FAULTS.values():
            named |= set(faults.simulate(plant, both, run, 620, rng)[1])
    assert named >= (set(MESSAGES) - {"runaway", "outside_log"} if family == "lag" else {"runaway"})


@pytest.mark.campaign
def test_at_every_step_float32_is_right_or_says_that_it_is_not(quick_build):
    runs, trusted, relaxed = list(in_float32()), [], 0
    assert len(runs) >= 3
    for scenario, _, steps, _ in runs:
        unit = scenario.plant.u_unit[scenario.chosen]
        for (python, c, u, v), imprecise in zip(steps, scenario.imprecise, strict=True):
            if not imprecise:
                trusted.append(np.abs((u - v) / unit).max())
                relaxed += python.status == "relaxed"
                assert (c.status == "failed") == (python.status == "failed")
        assert np.mean([c.status == python.status for python, c, *_ in steps]) > 0.9
    assert len(trusted) > 0.6 * STEPS * len(runs) and relaxed > 10
    assert np.median(trusted) < 1e-3 and np.quantile(trusted, 0.99) < 1e-2 and max(trusted) < 0.05


@pytest.mark.campaign
def test_all_of_that_again_under_the_sanitisers(
    quick_build, compiler, sanitisers, daqp_files, tmp_path, monkeypatch
):
    if not sanitisers:
        pytest.skip(f"{compiler[0]} has no address and undefined-behaviour sanitisers")
    runs = [*(outcome(case, "float64") for case in [*range(10), 11, 14]), next(in_float32())]
    source, program, library = (
        Path(__file__).with_name("calls.c"),
        tmp_path / "calls",
        tmp_path / "c.so",
    )
    subprocess.run([*compiler, *sanitisers, source, "-ldl", "-o", program], check=True)
    monkeypatch.setenv("CFLAGS", " ".join(["-O0", *sanitisers]))
    for scenario, compiled, steps, calls in runs:
        precision = compiled._precision
        files = controller_files(
            design := scenario.first_design, precision, TranslatedStep(design, precision)
        )
        library.write_bytes(build.library(files, daqp_files, precision))
        command = [program, library, str(compiled._layout.record.itemsize)]
        done = subprocess.run(command, input=calls, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        inputs = np.loadtxt(done.stdout.splitlines())
        gaps = (inputs - [u[0] for *_, u, _ in steps]) / scenario.plant.u_unit[scenario.chosen[0]]
        assert np.quantile(np.abs(gaps), 0.75) < precision.agreement
