"""docs/api.md lists every public name, and each name, argument and default in it is real."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import ddmpc
import ddmpc.controllers
import ddmpc.envs

TEXT = (Path(__file__).resolve().parents[1] / "docs" / "api.md").read_text("utf-8")
PACKAGES = (ddmpc, ddmpc.controllers, ddmpc.envs)
PUBLIC = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
CALL = re.compile(r"`(\w+)(?:\(([^`]*)\))?`")


def mismatches(function, documented):
    """How the parameters `documented`, such as "a, b=1, *, c, ...", differ from the real ones."""
    real = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in real.values())
    by_place = [name for name, p in real.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    faults, positional = [], True
    for place, item in enumerate(filter(None, documented.split(", "))):
        name, _, default = item.partition("=")
        if name in ("*", "..."):
            positional = False
        elif name not in real:
            faults += [] if takes_any and not positional else [f"{name} is unknown"]
        elif positional and by_place[place : place + 1] != [name]:
            faults.append(f"{name} is elsewhere")
        elif default and real[name].default != ast.literal_eval(default):
            faults.append(f"{name} has another default")
    return faults


def rows(heading):
    """The first two cells of each row in the tables whose first column is `heading`."""
    tables = re.findall(rf"^\| {heading} \|.*\n\|[-|]+\n((?:\|.*\n)+)", TEXT, re.M)
    return [row.split("|")[1:3] for table in tables for row in table.splitlines()]


@pytest.fixture(scope="module")
def objects():
    """What a user is handed, by the heading of its row."""
    predictor = ddmpc.MinMSEPredictor(ddmpc.envs.TASKS["G1-v0"].collect(0), 4, 6)
    prediction = predictor.predict([0] * 4, [0] * 4, [0] * 6)
    controller = ddmpc.controllers.StochasticMPC(predictor, 1, 0.1)
    controller.act(0, 1)
    return {
        "a predictor": [predictor],
        "`Prediction`": [prediction],
        "`Ellipsoid`": [prediction.region(0.95)],
        "a controller": [controller],
        "`StochasticMPC`, besides": [controller, controller.monitor],
        "`Plan`": [controller.plan],
        "[`Review`](review.md)": [controller.review()],
    }


def test_a_mismatch_would_be_noticed():
    assert not mismatches(lambda a, b=1, *, c=2: None, "a, b=1, *, c, ...")
    assert len(mismatches(lambda a, b=1, *, c=2: None, "b, d, *, c=3")) == 3


def test_every_public_name_is_listed():
    assert [name for name in PUBLIC if not re.search(rf"`{name}\b", TEXT)] == []


def test_each_listed_call_is_real():
    calls = [call for first, _ in rows("name") for call in CALL.findall(first)]
    assert len(calls) > 30
    assert [name for name, _ in calls if name not in PUBLIC] == []
    faults = {name: mismatches(PUBLIC[name], listed) for name, listed in calls if listed}
    assert {name: found for name, found in faults.items() if found} == {}


def test_each_listed_member_is_real(objects):
    members = {heading.strip(): cell for heading, cell in rows("object")}
    for heading, owners in objects.items():
        for name, listed in CALL.findall(re.sub(r" \(each [^)]*\)", "", members[heading])):
            having = [owner for owner in owners if hasattr(owner, name)]
            assert having, f"{heading} has no {name}"
            assert not listed or not mismatches(getattr(having[0], name), listed), name
