"""The public surface as plain data: names, signatures, members, flags and JSON keys.

To record a release, run this file with that release installed. It writes surface.json.
"""

import contextlib
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import ddmpc
import ddmpc.controllers
import ddmpc.envs
from ddmpc.cli import main

RECORD = Path(__file__).with_name("surface.json")


def parameters(function):
    """[name, kind, repr of the default or None] for each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def instances():
    """One of each kind of object that a user is handed."""
    task = ddmpc.envs.TASKS["G1-v0"]
    data, env = task.collect(0), task.make_env()
    predictor = ddmpc.MinMSEPredictor(data, 4, 6)
    prediction = predictor.predict([0] * 4, [0] * 4, [0] * 6)
    controller = ddmpc.controllers.StochasticMPC(predictor, 1, 0.1)
    rival = ddmpc.controllers.IdentifiedMPC(data, 4, 6, 1, 0.1)
    rollout = ddmpc.simulate(env, controller, 1, 3, 0)
    build = {"ours": lambda _: ddmpc.controllers.StochasticMPC(predictor, 1, 0.1)}
    comparison = ddmpc.compare(task.make_env, build, data=data, reference=1, steps=3, n_jobs=1)
    objects = [
        *(task, data, env, predictor, ddmpc.CausalPredictor(data, 4, 6), prediction),
        *(prediction.region(), ddmpc.validate(predictor, task.collect(1)), controller, rival),
        *(controller.plan, controller.monitor, rollout, comparison, ddmpc.Policy(controller, env)),
        ddmpc.controllers.Relaxation("upper", 0, "y0", (0,), 1.0),
        ddmpc.controllers.Adaptation(),
        ddmpc.envs.random_plant(2, 1, 1, seed=0),
    ]
    return {type(item).__name__: item for item in objects}


def members(item):
    """Each public attribute, with its parameters if it is one of our methods."""
    found = {name: getattr(item, name) for name in dir(item) if not name.startswith("_")}
    return {
        name: parameters(value)
        if inspect.ismethod(value) and value.__module__.startswith("ddmpc")
        else None
        for name, value in found.items()
    }


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(arguments)
    return text.getvalue()


def keys(value, path=""):
    """The path of every key in a JSON value."""
    if isinstance(value, list):
        return set().union(*(keys(entry, path) for entry in value))
    if isinstance(value, dict):
        return {f"{path}.{k}" for k in value}.union(
            *(keys(v, f"{path}.{k}") for k, v in value.items())
        )
    return set()


def check_keys():
    data = ddmpc.envs.TASKS["G1-v0"].collect(0)
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        rows = zip(data.u[:, 0], data.y[:, 0], strict=True)
        log.write_text("u,y\n" + "".join(f"{u},{y}\n" for u, y in rows))
        options = "--inputs", "u", "--outputs", "y", "--no-figure", "--json"
        return sorted(keys(json.loads(printed("check", str(log), *options))))


def describe():
    names = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (ddmpc, ddmpc.controllers, ddmpc.envs)
        for name in module.__all__
    }
    unsigned = BaseException, str, ddmpc.Controller
    return {
        "signatures": {
            name: parameters(value)
            if callable(value) and not set(unsigned) & set(getattr(value, "__mro__", ()))
            else None
            for name, value in names.items()
        },
        "members": {name: members(item) for name, item in instances().items()},
        "flags": {
            command: sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", printed(command, "-h"))))
            for command in ("demo", "check", "compare", "reproduce")
        },
        "check keys": check_keys(),
        "tasks": sorted(ddmpc.envs.TASKS),
    }


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in section.items())
        + "\n}"
        if isinstance(section, dict)
        else f'"{title}": {json.dumps(section)}'
        for title, section in describe().items()
    )
    RECORD.write_text("{\n" + ",\n".join(sections) + "\n}\n")
