"""A plant's gain rises by 30% in mid-run. The monitor warns, and updates restore the limit."""

import matplotlib.pyplot as plt

import ddmpc
from ddmpc.controllers import Adaptation, StochasticMPC
from ddmpc.envs import TASKS

task, change = TASKS["FlexibleTransmission-v0"], 150
figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
for label, adapt in (("fixed model", None), ("with updates", Adaptation(every=20))):
    predictor = ddmpc.CausalPredictor(task.collect(seed=0), task.past, task.horizon)
    controller = StochasticMPC(
        predictor, task.Q, task.R, u_bounds=task.u_bounds, y_bounds=task.y_bounds, adapt=adapt
    )
    env, outputs = task.make_env(), []
    y, info = env.reset(seed=1)
    for step in range(700):
        if step == change:
            env.B = 1.3 * env.B
        y, *_, info = env.step(controller.act(y, task.reference))
        outputs.append(info["y_true"][0])
    ax.plot(outputs, linewidth=1, label=label)
    print(f"{label}: {controller.monitor}")

ax.axhline(task.y_bounds[1], color="C3", label="limit")
ax.axvline(change, color="0.5", linestyle=":", label="gain × 1.3")
ax.set(xlabel="step", ylabel="noise-free output")
ax.legend(loc="lower right", ncols=4, frameon=False)
figure.savefig("changing_plant.png", dpi=110)
