"""`ddmpc run` against a `Plc`, on a clock that moves a simulated plant whenever it is slept on."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import ddmpc
from ddmpc.cli import main
from ddmpc.controllers import StochasticMPC

GAINS = {"a": 1.0, "b": 0.5, "c": 10.0}
BOUNDS = {"a": (0, 80), "b": (0, 60), "c": (0, 1)}


@cache
def predictor(inputs, pole):
    """Of y⁺ = pole·y + 0.1·Σ gain·u, less a drain of 4 if it integrates; a sample a second."""
    rng = np.random.default_rng(0)
    u = rng.uniform(*np.transpose([BOUNDS[name] for name in inputs]), (100, len(inputs)))
    u = u.repeat(4, axis=0)
    push = u @ [GAINS[name] for name in inputs] - 40 * (pole == 1)
    y = lfilter([0, 0.1], [1, -pole], push) + rng.normal(0, 0.05, len(u))
    log = ddmpc.Trajectory(u[40:], y[40:], 1.0, input_names=list(inputs), output_names=["y"])
    return ddmpc.MinMSEPredictor(log, 3, 8)


class Loop:
    """`script` is called with the number of each sample, just before that is read."""

    def __init__(self, plc, folder, monkeypatch):
        self.plc, self.file, self.csv = plc, folder / "rig.ddmpc", folder / "run.csv"
        self.now, self.sample, self.level, self.load = 0.0, 0, 40.0, 0.0
        self.script, self.stuck, self._rng = lambda k: None, None, np.random.default_rng(0)
        plc.values |= {"a": 40.0, "y": 40.0}
        clock = SimpleNamespace(monotonic=lambda: self.now, time=lambda: 2e9 + self.now)
        clock.sleep = self.sleep
        monkeypatch.setattr("ddmpc.envs.live.time", clock)

    def save(self, inputs="a", pole=0.9, **options):
        self.inputs, self.pole = inputs, pole
        options = {"u_bounds": tuple(zip(*map(BOUNDS.get, inputs), strict=True))} | options
        StochasticMPC(predictor(inputs, pole), **options).save(self.file)

    def sleep(self, seconds):
        self.now += seconds
        while self.sample + 1 <= self.now + 1e-9:
            values, self.sample = self.plc.values, self.sample + 1
            push = sum(GAINS[name] * values[name] for name in self.inputs) - 40 * (self.pole == 1)
            self.level = self.pole * self.level + 0.1 * (push + self.load)
            values["y"] = self.stuck or self.level + self._rng.normal(0, 0.05)
            self.script(self.sample)

    def run(self, steps, *flags, reference=50, safe=("a=5",)):
        """The exit status."""
        self.sleep(-self.now % 1)
        tags = [f"{name}={node(name)}" for name in self.inputs + "y"]
        command = "run", self.file, "--opcua", self.plc.url, "--tag", *tags, "--steps", steps
        command += "--reference", reference, "--log", self.csv, "--heartbeat", node("beat")
        return main([*map(str, (*command, "--write", "--safe", *safe, *flags))])

    def rows(self):
        return pd.read_csv(self.csv, dtype={"faults": str, "limits": str}).fillna(
            {"faults": "", "limits": ""}
        )


def node(name):
    return f"nsu=urn:test:this;s={name}"
