"""The benchmark tasks' numbers, and their registration with gymnasium."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import gymnasium as gym

from ddmpc.envs import catalogue
from ddmpc.envs.lti import LTIEnv
from ddmpc.envs.task import Task

_TASKS = (
    Task(
        name="FourTank-v0",
        plant=catalogue.four_tank,
        noise_std=0.01,
        Q=3.0,
        R=0.0001,
        u_bounds=(-2.0, 2.0),
        y_bounds=(None, 0.7),
        reference=(0.65, 0.77),
        steps=200,
        past=8,
        horizon=20,
        samples=400,
    ),
    Task(
        name="FlexibleTransmission-v0",
        plant=catalogue.flexible_transmission,
        noise_std=0.05,
        Q=1.0,
        R=0.01,
        u_bounds=(-2.0, 2.0),
        y_bounds=(None, 1.0),
        reference=(1.2,),
        steps=200,
        past=8,
        horizon=20,
        samples=400,
    ),
    Task(
        name="G1-v0",
        plant=catalogue.g1,
        noise_std=0.1,
        Q=1.0,
        R=0.01,
        u_bounds=(-3.0, 3.0),
        y_bounds=(None, 2.0),
        reference=(2.4,),
        steps=200,
        past=8,
        horizon=12,
        samples=400,
    ),
    Task(
        name="TripleMassSpring-v0",
        plant=catalogue.triple_mass_spring,
        noise_std=0.01,
        Q=1.0,
        R=0.01,
        u_bounds=(-0.7, 0.7),
        y_bounds=(None, 0.45),
        reference=(0.52, 0.44, 0.37),
        steps=200,
        past=8,
        horizon=20,
        samples=600,
    ),
    Task(
        name="Boeing747-v0",
        plant=catalogue.boeing_747,
        noise_std=0.2,
        Q=1.0,
        R=0.01,
        u_bounds=(-20.0, 20.0),
        y_bounds=((-25.0, -15.0), (25.0, 15.0)),
        reference=(28.0, 5.0),
        steps=200,
        past=10,
        horizon=20,
        samples=600,
    ),
    Task(
        name="WoodBerry-v0",
        plant=catalogue.wood_berry,
        noise_std=0.02,
        Q=1.0,
        R=0.1,
        u_bounds=(-0.5, 0.5),
        y_bounds=(None, 1.0),
        reference=(1.2, 0.5),
        steps=200,
        past=12,
        horizon=25,
        samples=800,
    ),
    Task(
        name="Building-v0",
        plant=catalogue.building,
        noise_std=0.1,
        Q=(1.0, 1.0, 1.0, 1.0, 0.0),
        R=0.001,
        u_bounds=(-10.0, 10.0),
        y_bounds=((20.0, 20.0, 20.0, 20.0, None), None),
        reference=(19.0, 19.0, 19.0, 19.0, 10.0),
        steps=200,
        past=4,
        horizon=12,
        disturbances=(4,),
        samples=1000,
    ),
    Task(
        name="BatchReactor-v0",
        plant=catalogue.batch_reactor,
        noise_std=0.01,
        Q=1.0,
        R=0.01,
        u_bounds=(-5.0, 5.0),
        y_bounds=(-1.0, 1.0),
        reference=(1.2, 0.0),
        steps=200,
        past=6,
        horizon=10,
        samples=400,
        amplitude=1.0,
        feedback=((0.0, -1.0), (2.0, 0.0)),
    ),
)

TASKS: Mapping[str, Task] = MappingProxyType({task.name: task for task in _TASKS})


def make_benchmark(task: str, **settings: Any) -> LTIEnv:
    """The entry point that `gym.make` calls."""
    return TASKS[task].make_env(**settings)


# gym.make looks here to build the render modes "human" and "rgb_array_list".
make_benchmark.metadata = LTIEnv.metadata  # type: ignore[attr-defined]


def register_tasks() -> None:
    """Register every task's environment and the house, with no time limit."""
    for name in TASKS:
        if name not in gym.registry:
            gym.register(name, f"{__name__}:make_benchmark", kwargs={"task": name})
    if "House-v0" not in gym.registry:
        gym.register("House-v0", "ddmpc.envs.house:House")
