"""How often `ddmpc check` finds feedback in logs that have it, and in logs that do not.

Usage: python benchmarks/feedback.py [--plants 200]
"""

import argparse

import numpy as np
from scipy.signal import butter, lfilter

from ddmpc import Trajectory
from ddmpc.envs import random_plant
from ddmpc.identification.feedback import detect_feedback
from ddmpc.identification.lags import Lags

INPUTS = {
    "white": lambda w: w,
    "PRBS held for 5": lambda w: np.sign(w)[np.arange(len(w)) // 5],
    "steps every 40": lambda w: w[np.arange(len(w)) // 40],
    "first-order, pole 0.95": lambda w: lfilter([0.3], [1, -0.95], w, axis=0),
    "fourth-order low-pass": lambda w: 2 * lfilter(*butter(4, 0.2), w, axis=0),
}
# Gains on the newest output, on the one before, and on their sum over time.
LAWS = {"proportional": (1, 0, 0), "proportional, one sample late": (0, 1, 0), "PI": (1, 0, 0.2)}


def draw_log(rng, samples, signal="white", law=None, feedthrough=False):
    """A random 1x1 or 2x2 plant with sensor noise of 0.1, half of them with as much disturbance.

    Under a `law` the loop has half the gain at which it turns unstable, and the signal is dither.
    """
    n = rng.integers(1, 3)
    a, b, c, _ = random_plant(int(rng.integers(2, 6)), n, n, feedthrough=False, seed=rng)
    d = 0.5 * rng.normal(size=(n, n)) * feedthrough
    drive = INPUTS[signal](rng.normal(size=(samples, n))) * (0.3 if law else 1)
    noise = 0.1 * rng.normal(size=(samples, n))
    noise += rng.integers(2) * lfilter([0.044], [1, -0.9], rng.normal(size=noise.shape), axis=0)
    gains = _tuned(a, b, c, LAWS[law]) if law else np.zeros((n, 3 * n))
    x, memory = np.zeros(len(a)), np.zeros((2, n))
    u, y = np.empty((2, samples, n))
    for k in range(samples):
        y[k] = c @ x + d @ drive[k] + noise[k]
        u[k] = drive[k] - gains @ np.concatenate([y[k], *memory])
        x, memory = a @ x + b @ u[k], np.array([y[k], memory[1] + y[k]])
    return Trajectory(u, y)


def _tuned(a, b, c, law):
    steady = c @ np.linalg.solve(np.eye(len(a)) - a, b)
    left, _, right = np.linalg.svd(steady)
    shape, n = np.kron(law, (left @ right).T), len(c)
    plant = np.zeros((len(a) + 2 * n,) * 2)  # with the last output and the sum as states
    plant[: len(a), : len(a)], plant[len(a) :, : len(a)] = a, np.vstack([c, c])
    plant[-n:, -n:] = np.eye(n) * bool(law[2])
    entry, seen = np.vstack([b, np.zeros((2 * n, n))]), np.eye(len(plant))[-3 * n :]
    seen[:n] = plant[len(a) : len(a) + n]
    for gain in np.geomspace(0.01, 4, 30):
        if np.abs(np.linalg.eigvals(plant - gain * entry @ shape @ seen)).max() >= 1:
            break
    return gain / 2 * shape


def alarm_rate(plants, seed=0, **kind):
    """The share of logs of this kind in which feedback is found."""
    rng = np.random.default_rng(seed)
    logs = (draw_log(rng, **kind) for _ in range(plants))
    return np.mean([detect_feedback(Lags(log)).found.any() for log in logs])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=200, help="per cell")
    plants = parser.parse_args().plants
    kinds = {f"open loop, {name}": {"signal": name} for name in INPUTS}
    kinds |= {
        f"open loop with feedthrough, {name}": {"signal": name, "feedthrough": True}
        for name in ("white", "PRBS held for 5", "first-order, pole 0.95")
    }
    kinds |= {
        f"{law}, dither {name}": {"law": law, "signal": name}
        for law in LAWS
        for name in ("white", "PRBS held for 5")
    }
    print("| log | 400 samples | 2000 samples |\n|---|---|---|")
    for seed, (name, kind) in enumerate(kinds.items()):
        rates = (alarm_rate(plants, seed, samples=samples, **kind) for samples in (400, 2000))
        print(f"| {name} | {' | '.join(f'{rate:.1%}' for rate in rates)} |", flush=True)


if __name__ == "__main__":
    main()
