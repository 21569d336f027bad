"""A server in a process of its own, and `ddmpc run` in another."""

import socket
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.signal

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import OpcUaPlant

SAMPLE_TIME, BOUNDS, SAFE = 0.2, (10, 80.1), 12
TAGS = {"heater": "ns=2;s=Heater", "ambient": "ns=2;s=Ambient", "oven": "ns=2;s=Temperature"}


@cache
def oven():
    """A controller for the server's oven, from a log of its equations."""
    rng, columns = np.random.default_rng(0), []
    u = rng.uniform([-25, -3], [25, 3], (200, 2)).repeat(5, axis=0)
    for signal, system in zip(u.T, [([0.8], [2.4, 4.6, 1]), ([1], [4, 1])], strict=True):
        b, a, _ = scipy.signal.cont2discrete(system, SAMPLE_TIME)
        columns.append(scipy.signal.lfilter(b[0], a, signal))
    y = 50 + np.sum(columns, axis=0) + 0.05 * rng.normal(size=len(u))
    names = {"input_names": ["heater", "ambient"], "output_names": ["oven"]}
    log = ddmpc.Trajectory(np.add(u, [37.5, 20]), y, SAMPLE_TIME, **names)
    return StochasticMPC(ddmpc.MinMSEPredictor(log), u_bounds=BOUNDS, disturbances=["ambient"])


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)


class Rig:
    def __init__(self, folder, *options):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.folder, self.options, self.url = folder, options, f"opc.tcp://127.0.0.1:{self.port}"
        self.file, self.csv, self.children = folder / "oven.ddmpc", folder / "run.csv", []
        oven().save(self.file)
        self.start()

    def start(self):
        self.server = self._spawn(
            Path(__file__).with_name("server.py"), self.port, self.folder, *self.options
        )
        assert self.server.stdout.readline().startswith("Serving"), self.server.communicate()

    def stop(self):
        for child in self.children:
            child.kill()
            child.communicate()

    def arguments(self, *more):
        tags = [f"{name}={node}" for name, node in TAGS.items()]
        return ["run", str(self.file), "--opcua", self.url, "--tag", *tags, *map(str, more)]

    def run(self, *more):
        return self._spawn("-m", "ddmpc", *self.arguments("--log", self.csv, *more))

    def plant(self, node="ns=2;s=Heater", sensor="ns=2;s=Temperature", **options):
        options = {"u_bounds": (0, 100), "safe": 0} | options
        return OpcUaPlant(
            self.url, SAMPLE_TIME, inputs={"u": node}, outputs={"y": sensor}, **options
        )

    def put(self, name, value):
        with self.plant(f"ns=2;s={name}", safe=value) as plant:
            plant.reset()
            plant.step(value)

    def writes(self, name="Heater"):
        path = self.folder / "writes"
        lines = map(str.split, path.read_text().splitlines() if path.exists() else [])
        return [float(value) for node, value in lines if node == name]

    def rows(self):
        if not self.csv.exists() or self.csv.read_text().count("\n") < 2:
            return pd.DataFrame({"status": [], "oven": []})
        return pd.read_csv(self.csv, parse_dates=["time"])

    def wait_for_status(self, status):
        seen = len(self.rows())
        wait_for(lambda: (self.rows().status[seen:] == status).any())

    def wait_until_at(self, level):
        seen = len(self.rows())
        wait_for(lambda: np.sum(np.abs(self.rows().oven[seen:].tail(15) - level) < 0.3) > 12)

    def _spawn(self, *arguments):
        command = [sys.executable, *map(str, arguments)]
        child = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        self.children.append(child)
        return child
