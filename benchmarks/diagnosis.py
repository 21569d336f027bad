"""How often the diagnosis names what is wrong with a log, and how often it faults a clean one.

Usage: python -m benchmarks.diagnosis [--plants 200] [--damaged 70]
"""

import argparse
import warnings

import numpy as np
from scipy.signal import lfilter

import ddmpc
from benchmarks.plants import FAMILIES, NOISE_STD, draw_plant, open_loop_log, respond
from ddmpc import Trajectory


def pi_log(plant, rng, samples=1000, late=False):
    """One loop under PI control with set-point steps and no dither, half of them with a load.

    The gain is a third of that at which the loop turns unstable, and at most 3.
    """
    b, a = plant[0][0]
    rate, delay = 1 / rng.uniform(15, 60), [0] * late + [1]
    law = np.convolve([1 + rate, -1], delay)

    def characteristic(gain):
        return np.polynomial.polynomial.polyadd(np.convolve(a, [1, -1]), gain * np.convolve(b, law))

    stable = [g for g in np.geomspace(0.01, 9, 30) if max(abs(np.roots(characteristic(g)))) < 1]
    gain = min(max(stable, default=0.01) / 3, 3) if abs(sum(a)) > 1e-9 else stable[-1] / 2
    set_point = rng.uniform(-1, 1, samples).repeat(rng.integers(50, 250))[:samples]
    load = rng.integers(2) * lfilter([0.02], [1, -0.95], rng.normal(size=samples))
    disturbance = lfilter(b, a, load) + NOISE_STD * rng.normal(size=samples)
    u = lfilter(gain * np.convolve(law, a), characteristic(gain), set_point - disturbance)
    return Trajectory(u, lfilter(b, a, u) + disturbance)


def with_output(log, change):
    """`log` after `change` has altered a copy of its first output in place."""
    y = log.y.copy()
    change(y[:, 0])
    return Trajectory(log.u, y)


def spiked(plant, rng, rows=None):
    """Spikes of 15 to 100 times the noise."""
    log = open_loop_log(plant, rng)
    rows = rng.choice(range(30, 990, 60), 3, replace=False) if rows is None else rows
    sizes = rng.choice([-1, 1], len(rows)) * NOISE_STD * rng.uniform(15, 100, len(rows))
    return with_output(log, lambda y: np.add.at(y, rows, sizes)), rows


def frozen(plant, rng):
    start = rng.integers(50, 800)
    rows = np.arange(start, start + rng.integers(20, 150))
    return with_output(open_loop_log(plant, rng), lambda y: y.put(rows, y[start])), rows


def bridged(plant, rng):
    start = rng.integers(50, 800)
    rows = np.arange(start, start + rng.integers(20, 150))

    def bridge(y):
        y[rows] = np.linspace(y[start - 1], y[rows[-1] + 1], len(rows) + 2)[1:-1]
        y.round(5, out=y)

    return with_output(open_loop_log(plant, rng), bridge), rows


def input_spiked(plant, rng):
    """Two logged values at 3 to 10 times the input's range, which the plant never saw."""
    log, rows = open_loop_log(plant, rng), rng.choice(range(30, 950, 60), 2, replace=False)
    u = log.u.copy()
    u[rows, 0] = rng.choice([-1.5, 1.5], 2) * rng.uniform(3, 10, 2)
    return Trajectory(u, log.y), rows


def noisy_sines(plant, rng):
    """Each input is two sines, logged with noise."""
    frequencies = rng.uniform([0.03, 0.2], [0.1, 0.5], (len(plant), 2))
    u = np.sin(np.arange(1000)[:, None, None] * frequencies).sum(axis=2)
    noise = NOISE_STD * rng.normal(size=(2, *u.shape))
    return Trajectory(u + noise[0], respond(plant, u) + noise[1]), None


def stored_seldom(plant, rng, interpolated):
    """Stored once in 2 to 6 rows, from any phase, and written with six decimals."""
    every, rows = rng.integers(2, 7), np.arange(3000)
    log, stored = open_loop_log(plant, rng, len(rows), hold=13), rows[rng.integers(every) :: every]
    last = stored[np.maximum(np.searchsorted(stored, rows, side="right") - 1, 0)]
    y = [np.interp(rows, stored, y[stored]) if interpolated else y[last] for y in log.y.T]
    return Trajectory(log.u, np.transpose(y).round(6)), every


def saturated(plant, rng):
    """The first actuator stops at 50 to 75% of the commanded range."""
    log, limit = open_loop_log(plant, rng), rng.uniform(0.75, 1.1)
    lost = np.zeros(log.u.shape)
    lost[:, 0] = log.u[:, 0] - log.u[:, 0].clip(-limit, limit)
    return Trajectory(log.u, log.y - respond(plant, lost)), limit


def names_rows(result, rows):
    """All these rows are left out, and hardly any others."""
    named = {row for start, stop in result.exclude for row in range(start, stop)}
    return set(rows) <= named and len(named) <= len(rows) + 2


def finds_limit(result, limit):
    return np.allclose(result.actuator_ranges.get("u0", np.inf), (-limit, limit), rtol=0.1)


def lacks_excitation(result, _):
    return any((f.topic, f.status) == ("excitation", "problem") for f in result.findings)


def is_faulted(result, _=None):
    """Damage or feedback is reported."""
    topics = {"values", "sensor", "sampling", "actuator", "linearity", "feedback"}
    return any(f.topic in topics and f.status != "ok" for f in result.findings)


def coarse(plant, rng):
    """Rounded to 2.5 times the noise, with slow moves, so that values repeat."""
    log = open_loop_log(plant, rng, hold=20)
    return Trajectory(log.u, np.round(log.y * 20) / 20), None


def disturbed(plant, rng):
    """A drifting load, and one step in it."""
    log = open_loop_log(plant, rng)
    load = lfilter([0.02], [1, -0.99], rng.normal(size=log.u.shape), axis=0)
    load[rng.integers(100, 900) :] += 0.3
    return Trajectory(log.u, log.y + respond(plant, load)), None


# For each kind of log: how to make one with its truth, and whether a diagnosis reports that.
CLEAN = {
    "clean": (lambda plant, rng: (open_loop_log(plant, rng), None), is_faulted),
    "clean, rounded": (coarse, is_faulted),
    "clean, with a load": (disturbed, is_faulted),
    "clean, no noise": (lambda p, rng: (open_loop_log(p, rng, noise_std=0), None), is_faulted),
}
FAULTY = {
    "PI control without dither": (lambda p, rng: (pi_log(p, rng), 0), lambda r, _: r.feedback),
    "three spikes": (spiked, names_rows),
    "two spikes in an input": (input_spiked, names_rows),
    "a bad last sample": (lambda plant, rng: spiked(plant, rng, [999]), names_rows),
    "a frozen stretch": (frozen, names_rows),
    "an outage bridged by a line": (bridged, names_rows),
    "held": (lambda p, rng: stored_seldom(p, rng, False), lambda r, every: r.every == every),
    "interpolated": (lambda p, rng: stored_seldom(p, rng, True), lambda r, every: r.every == every),
    "a saturated actuator": (saturated, finds_limit),
    "two sines, logged with noise": (noisy_sines, lacks_excitation),
}


def fit_warns(log):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ddmpc.MinMSEPredictor(log)
    return bool(caught)


def trials(kind, plants, seed=0):
    """(log, whether the diagnosis reports it) for plants from each family in turn."""
    rng, (make, reported) = np.random.default_rng(seed), (CLEAN | FAULTY)[kind]
    for k in range(plants):
        log, truth = make(draw_plant(FAMILIES[k % len(FAMILIES)], rng), rng)
        yield log, bool(reported(ddmpc.diagnose(log), truth))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=200, help="per row of undamaged logs")
    parser.add_argument("--damaged", type=int, default=70, help="per row of damaged ones")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print("| log | the diagnosis reports it | `MinMSEPredictor` warns |\n|---|---|---|")
    for kind in CLEAN | FAULTY:
        plants = args.plants if kind in CLEAN or kind.startswith("PI") else args.damaged
        results = [(found, fit_warns(log)) for log, found in trials(kind, plants, args.seed)]
        print(
            f"| {kind} | {' | '.join(f'{r:.1%}' for r in np.mean(results, axis=0))} |", flush=True
        )


if __name__ == "__main__":
    main()
