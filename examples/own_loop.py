"""A loop of your own, as on a rig: measure, then act. Two readings fail, and a limit moves."""

import numpy as np

import ddmpc
from ddmpc.controllers import StochasticMPC

rng = np.random.default_rng(0)


class Oven:
    """Stands in for the hardware."""

    def __init__(self) -> None:
        self.element = self.air = 60.0

    def measure(self) -> float:
        return self.air + rng.normal(scale=0.2)

    def heat(self, percent: float) -> None:
        self.air += 0.1 * (self.element - self.air)
        self.element += 0.3 * (20 + 0.8 * percent - self.element)


oven, powers, temperatures = Oven(), [], []
for power in rng.choice([20.0, 80.0], 200).repeat(3):
    temperatures.append(oven.measure())
    powers.append(power)
    oven.heat(power)
log = ddmpc.Trajectory(powers, temperatures, input_names=["power"], output_names=["temperature"])

controller = StochasticMPC(
    ddmpc.MinMSEPredictor(log), u_bounds=(0, 100), du_bounds=(-20, 20), y_bounds=(None, 80)
)
controller.reset(history=log)
for step in range(90):
    if step == 50:
        controller.y_bounds = (None, 70)  # the oven cannot cool that fast, and the plan says so
    y = {20: np.nan, 30: -9999}.get(step, oven.measure())
    (power,) = controller.act(y, reference=85)
    if step % 10 == 0:
        plan = controller.plan
        notes = [*map(str, plan.relaxations), *(f"{name} set aside" for name in plan.set_aside)]
        print(f"{step:3} {oven.air:5.1f} °C {power:4.0f}%  {plan.status}", *notes, sep="; ")
    oven.heat(power)
