"""A plant's gain rises by 30% in mid-run. The limit is regained with a fixed model too."""

import matplotlib.pyplot as plt

import ddmpc
from ddmpc.controllers import Adaptation, StochasticMPC
from ddmpc.envs import TASKS

task, change = TASKS["FlexibleTransmission-v0"], 150
figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
variants = {
    "no observer, no margin feedback": {"disturbance_observer": False, "margin_feedback": False},
    "default": {},
    "with updates": {"adapt": Adaptation(every=20)},
}
for label, options in variants.items():
    predictor = ddmpc.MinMSEPredictor(task.collect(seed=0))
    controller = StochasticMPC(predictor, u_bounds=task.u_bounds, y_bounds=task.y_bounds, **options)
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
ax.legend(loc="lower right", ncols=2, frameon=False)
figure.savefig("changing_plant.png", dpi=110)
