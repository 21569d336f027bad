"""Linear plants as gymnasium environments, and the benchmark tasks.

Importing this registers the benchmarks, so `gym.make("ddmpc.envs:FourTank-v0")` finds them.
"""

from ddmpc.envs.house import House
from ddmpc.envs.live import LivePlant
from ddmpc.envs.lti import LTIEnv
from ddmpc.envs.opcua import OpcUaPlant
from ddmpc.envs.plant import Plant, random_plant
from ddmpc.envs.task import Task
from ddmpc.envs.tasks import TASKS, register_tasks

register_tasks()

__all__ = ["TASKS", "House", "LTIEnv", "LivePlant", "OpcUaPlant", "Plant", "Task", "random_plant"]
