"""How often the check names what is wrong with a log, invents a cause, and gives the right verdict.

A verdict is right if it is "unusable" just where the controller fails. That is `StochasticMPC` with
no settings, on the default predictor of the log as given. It runs for 400 steps on
the true plant, with |u| ≤ 2 and y ≤ 1. It works if the last 50 outputs are within 0.1 of a
reference of 0.7, and the limit is crossed in at most 5% of the steps. The last column asks for
more: with the reference at 1.2, the outputs must also come within 0.1 of the limit.

Usage: python -m benchmarks.diagnosis [--plants 28] [--seed 0]
"""

import argparse
from contextlib import suppress
from functools import partial

import numpy as np

import ddmpc
from benchmarks import logs
from benchmarks.plants import FAMILIES, Simulator, draw_plant
from ddmpc.controllers import StochasticMPC
from ddmpc.errors import collect_warnings

STEPS, REFERENCES = 400, (0.7, 1.2)
COLUMNS = ("reported", "a fit warns", "loop fails", "yet passed", "verdict right", "at the limit")


def names_rows(result, case):
    """All the damaged rows are left out, and hardly any others."""
    named = {row for start, stop in result.exclude for row in range(start, stop)}
    return set(case.truth) <= named and len(named) <= len(case.truth) + 2


def finds_rate(result, case):
    return result.every == case.truth


def finds_limit(result, case):
    ends = result.actuator_ranges.get("u0", np.inf)
    return np.allclose(ends, (-case.truth, case.truth), rtol=0.1)


def finds_feedback(result, _):
    return result.feedback


def says(code, result, _):
    return any(finding.code == code for finding in result.findings)


def invents_a_cause(result, case):
    """Damage or feedback is reported, or a nonlinearity of a linear plant."""
    faults = {f.topic for f in result.findings if f.status != "ok"}
    damage = result.every > 1 or any(f.rows for f in result.findings)
    return damage or result.feedback or ("linearity" in faults and not case.nonlinear)


HEALTHY = {
    "clean": logs.clean,
    "no noise": partial(logs.clean, noise_std=0),
    "quantised": logs.rounded,
    "with a load": logs.loaded,
    "stepped, with a varying delay": logs.stepped,
    "resting": logs.resting,
    "a curved actuator": logs.curved_actuator,
    "a curved sensor": logs.curved_sensor,
    "a static curve, swept": logs.swept,
    "a battery": logs.battery,
    "two levels": logs.two_levels,
    "pulses, with feedthrough": logs.pulsed,
    "short": logs.short,
    "drowned in noise": logs.drowned,
    "few moves": logs.few_moves,
}
# How to make each kind of log, and whether a diagnosis names its fault.
DAMAGED = {
    "three spikes": (logs.spiked, names_rows),
    "a bad last sample": (partial(logs.spiked, rows=[999]), names_rows),
    "two spikes in an input": (logs.input_spiked, names_rows),
    "placeholders": (logs.placeholders, names_rows),
    "a frozen stretch": (logs.frozen, names_rows),
    "an outage bridged by a line": (logs.bridged, names_rows),
    "held": (partial(logs.stored_seldom, interpolated=False), finds_rate),
    "interpolated": (partial(logs.stored_seldom, interpolated=True), finds_rate),
    "a saturated actuator": (logs.saturated, finds_limit),
    "two sines, logged with noise": (logs.noisy_sines, partial(says, "excitation.sines")),
    "PI control, set-point steps": (logs.under_pi, finds_feedback),
    "PI control, fixed set point": (logs.fixed_set_point, partial(says, "feedback.undithered")),
    "on/off control": (logs.thermostat, finds_feedback),
    "a quiet servo": (logs.servo, finds_feedback),
    "a thermostat, with rare disturbances": (logs.fridge, finds_feedback),
}
KINDS = {name: (make, invents_a_cause) for name, make in HEALTHY.items()} | DAMAGED


def draw(kind, index, seed=0):
    """One case, with the plants taken from each family in turn."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind), index])
    return KINDS[kind][0](draw_plant(FAMILIES[index % len(FAMILIES)], rng), rng)


def trials(kind, plants, seed=0):
    """(case, its diagnosis, whether that names the fault or, in a healthy log, invents one)."""
    for index in range(plants):
        case = draw(kind, index, seed)
        result = ddmpc.diagnose(case.log)
        yield case, result, bool(KINDS[kind][1](result, case))


def run_loops(case):
    """For each reference, the default controller's final error and share of violations."""
    with collect_warnings():
        try:
            controller = StochasticMPC(
                ddmpc.MinMSEPredictor(case.log), u_bounds=(-2, 2), y_bounds=(None, 1)
            )
            return [run_loop(case, controller, reference) for reference in REFERENCES]
        except ddmpc.DDMPCError:
            return [(np.inf, 1.0)] * len(REFERENCES)


def run_loop(case, controller, reference):
    rng, plant, outputs = np.random.default_rng(0), Simulator(case.plant, STEPS), []
    controller.reset()
    for _ in range(STEPS):
        outputs.append(y := case.sensor(plant.y))
        plant.step(case.actuator(controller.act(logs.measured(y, rng, case.noise_std), reference)))
    errors = np.array(outputs[-50:]) - min(reference, 1)
    return np.sqrt(np.mean(errors**2, axis=0)).max(), np.mean(np.max(outputs, axis=1) > 1)


def fit_warns(log):
    with collect_warnings() as said, suppress(ddmpc.DataError):
        ddmpc.MinMSEPredictor(log)
    return bool(said)


def score(case, result, reported):
    """1 or 0 for each of `COLUMNS`, or NaN where no loop is closed."""
    loop = [np.nan] * 4
    if case.plant:
        works, rides = (e <= 0.1 and v <= 0.05 for e, v in run_loops(case))
        passed = result.verdict != "unusable"
        loop = [not works, passed and not works, passed == works, passed == (works and rides)]
    return [reported, fit_warns(case.log), *loop]


def show(name, scores):
    counts, loops = np.nansum(scores, axis=0), np.isfinite(scores).sum(axis=0)
    cells = (f"{n:.0f} of {of}" if of else "" for n, of in zip(counts, loops, strict=True))
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=28, help="per kind of log")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(f"| log | {' | '.join(COLUMNS)} |\n|{'---|' * (1 + len(COLUMNS))}")
    for title, kinds in (("healthy", HEALTHY), ("damaged", DAMAGED)):
        everything = []
        for kind in kinds:
            scores = [score(*trial) for trial in trials(kind, args.plants, args.seed)]
            everything += scores
            show(kind, scores)
        show(f"**all {title}**", everything)


if __name__ == "__main__":
    main()
