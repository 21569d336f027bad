"""The monitor's detections, delays and false alarms on random process plants.

The controller has its defaults and |u| ≤ 3. docs/faults.md describes the runs.

Usage: python -m benchmarks.faults [--plants 5] [--seed 0]
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed

import ddmpc
from benchmarks.loads import PI
from benchmarks.plants import FAMILIES, NOISE_STD, Simulator, draw_plant, open_loop_log, respond
from ddmpc.controllers import StochasticMPC

ONSET, FAULTY_STEPS, HEALTHY_STEPS = 300, 900, 2000


def stepping(k):
    return 0.5 * np.cos(2.4 * (k // 60))


@dataclass
class Run:
    """What happens, as functions of the step k. A fault's `name` is the right one to raise."""

    name: str | None = None
    reference: Callable = lambda k: 0.5
    actuator: Callable = lambda k, u, last: u
    sensor: Callable = lambda k, y, last, rng: y
    load: Callable = lambda k, rng: 0.0
    delay: int = 0
    reported: bool = False
    u_bounds: tuple = (-3, 3)
    y_bounds: tuple = (None, None)
    log: str = "open loop"  # or "feedback", or "load", which the controller is then told too


def gain(factor):
    return lambda k, u, last: factor * u if k >= ONSET else u


def stuck(k, u, last):
    return last if k >= ONSET else u


def later(k):
    return 0.5 if k < ONSET else -0.2


def setback(k):
    return 0.2 if k // 300 % 2 else 0.8


def weather(k, _):
    return 0.15 * np.sin(k / 40)


def spring(k, _):
    return np.clip(k / 400 - 1, 0, 2)


FAULTS = {
    "sensor freezes": Run("frozen_sensor", sensor=lambda k, y, last, _: last if k >= ONSET else y),
    "inputs stick": Run("dead_input", later, stuck),
    "inputs stick, reported": Run("dead_input", later, stuck, reported=True),
    "inputs stick, reference steps": Run("dead_input", stepping, stuck),
    "heater sticks, load measured": Run(
        "dead_input", setback, stuck, load=weather, u_bounds=(0, 3), log="load"
    ),
    "load too large": Run("offset", load=lambda k, _: -3.5 * (k >= ONSET)),
    "inputs miswired": Run("offset", later, gain(-1)),
    "gain times 5": Run("oscillation", actuator=gain(5)),
    "dead time +8": Run("plant_changed", stepping, delay=8),
    "gain times 0.3": Run("plant_changed", stepping, gain(0.3)),
    "gain times 2": Run("plant_changed", stepping, gain(2)),
    "sensor noise times 4": Run(
        "plant_changed", sensor=lambda k, y, _, rng: y + (k >= ONSET) * rng.normal(0, 0.08, len(y))
    ),
}
HEALTHY = {
    "steady": Run(),
    "steps of the reference": Run(reference=stepping),
    "steps of the load": Run(load=lambda k, _: 0.4 * np.cos(2.4 * (k // 250))),
    "drifting load": Run(load=lambda k, _: 0.5 * np.sin(k / 150)),
    "on a limit": Run(reference=lambda k: 1.2, y_bounds=(None, 1)),
    "missing readings": Run(sensor=lambda k, y, _, rng: y if rng.random() > 0.1 else y * np.nan),
    "off in summer": Run(u_bounds=(0, 3), load=spring),
    "started in summer": Run(u_bounds=(0, 3), load=lambda k, _: 1.0),
    "night setback": Run(reference=setback, u_bounds=(0, 3), load=spring),
    "measured weather": Run(
        reference=setback, load=lambda k, _: weather(k, _) + k / 3000, u_bounds=(0, 3), log="load"
    ),
    "ramp of the reference": Run(reference=lambda k: np.sin(k / 100)),
    "on or off": Run(actuator=lambda k, u, _: np.round(u), reported=True, u_bounds=(0, 1)),
    "log under feedback": Run(reference=stepping, log="feedback"),
}


def feedback_log(plant, rng, samples=1000):
    """A PI loop that follows steps of its set point, with a dither."""
    loop, simulator, rows = PI(plant), Simulator(plant, samples), []
    wanted, dither = (rng.uniform(-1, 1, (samples, len(plant))).repeat(n, 0) for n in (50, 5))
    for k in range(samples):
        y = simulator.y + NOISE_STD * rng.normal(size=len(plant))
        rows.append((loop.act(y, wanted[k]) + 0.5 * dither[k], y))
        simulator.step(rows[-1][0])
    return ddmpc.Trajectory(*map(np.array, zip(*rows, strict=True)))


def load_log(plant, rng):
    """A load at all inputs is logged as the last input."""
    own, load = open_loop_log(plant, rng), rng.uniform(-0.5, 0.5, (100, 1)).repeat(10, axis=0)
    return ddmpc.Trajectory(np.c_[own.u, load], own.y + respond(plant, load + 0 * own.u))


LOGS = {"open loop": open_loop_log, "feedback": feedback_log, "load": load_log}


def simulate(plant, controller, run, steps, rng):
    """The true errors, and the step at which each fault was first raised."""
    controller.u_bounds, controller.y_bounds = run.u_bounds, run.y_bounds
    controller.reset()
    simulator, errors, raised = Simulator(plant, steps), [], {}
    reading, acting = simulator.y, [np.zeros(len(plant[0]))]
    for k in range(steps):
        y = simulator.y + NOISE_STD * rng.normal(size=len(plant))
        reading = run.sensor(k, y, reading, rng)
        told = {"disturbance": run.load(k, rng)} if run.log == "load" else {}
        command = controller.act(reading, run.reference(k), **told)
        acting.append(run.actuator(k, command, acting[-1]))
        if run.reported:
            controller.report_applied(acting[-1])
        simulator.step(acting[-1 - run.delay * (k >= ONSET)] + run.load(k, rng))
        errors.append(simulator.y - run.reference(k))
        for fault in controller.monitor.faults:
            raised.setdefault(fault.name, k)
    return np.array(errors), raised


def matters(run, errors, sound):
    """Whether a change of the plant does harm, against the errors of the `sound` plant.

    A swing must last and reach five times the sensor's noise, and other changes must raise the
    error by a quarter. Faults of sensors and actuators always count.
    """
    if run.name == "oscillation":
        return errors[-200:].std(axis=0).max() > 5 * NOISE_STD
    if run.name == "plant_changed" and run.reference is stepping:
        return np.abs(errors[ONSET:]).mean() > 1.25 * np.abs(sound[ONSET:]).mean()
    return True


def trial(family, index, seed=0, runs=FAULTS | HEALTHY):
    """For each run on one plant: the right name, or None if healthy, and what was raised when."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), index])
    plant, results = draw_plant(family, rng), {}
    with warnings.catch_warnings(action="ignore"):
        controllers = {
            kind: StochasticMPC(
                ddmpc.MinMSEPredictor(log(plant, rng)), disturbances=[len(plant)] * (kind == "load")
            )
            for kind, log in LOGS.items()
        }
        usual = Run(reference=stepping)
        sound, _ = simulate(plant, controllers[usual.log], usual, FAULTY_STEPS, rng)
        for title, run in runs.items():
            name, steps = run.name, FAULTY_STEPS if run.name else HEALTHY_STEPS
            if family == "integrator":  # which never comes to rest off its reference
                if run.u_bounds[0] == 0:  # and could never come down
                    continue
                name = "runaway" if name == "offset" else name
            errors, raised = simulate(plant, controllers[run.log], run, steps, rng)
            if matters(run, errors, sound):
                results[title] = name, raised
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    plants = [(family, index) for family in FAMILIES for index in range(arguments.plants)]
    trials = Parallel(-1)(delayed(trial)(*plant, arguments.seed) for plant in plants)
    print("| fault | runs | named rightly | any alarm | median delay | also raised |")
    print("|---|--:|--:|--:|--:|---|")
    totals = Counter()
    for title in FAULTS:
        runs = [each[title] for each in trials if title in each]
        delays = [raised[name] - ONSET for name, raised in runs if raised.get(name, 0) >= ONSET]
        others = Counter(other for name, raised in runs for other in raised if other != name)
        alarms = sum(bool(raised) for _, raised in runs)
        also = ", ".join(f"{name} {count}" for name, count in others.most_common())
        cells = title, len(runs), len(delays), alarms, f"{np.median(delays):.0f}", also
        print("|", " | ".join(map(str, cells)), "|")
        totals.update(faulty=len(runs), named=len(delays))
    print("\n| healthy | runs | any alarm |\n|---|--:|--:|")
    for title in HEALTHY:
        alarms = [bool(each[title][1]) for each in trials if title in each]
        print(f"| {title} | {len(alarms)} | {sum(alarms)} |")
        totals.update(healthy=len(alarms), false=sum(alarms))
    print(
        "\nNamed rightly: {named} of {faulty}. False alarms: {false} of {healthy}.".format(**totals)
    )


if __name__ == "__main__":
    main()
