"""The learnt 95% band one step ahead, against what the noise-free output needs."""

import numpy as np
from scipy.signal import lfilter

import ddmpc

PLANTS, FITTED, PAST, HORIZON = 30, 1000, 8, 10
# The sensor's standard deviation and its pole, and the process noise's standard deviation.
NOISES = {
    "white sensor": (0.1, 0, 0),
    "white sensor and process": (0.1, 0, 0.025),
    "process": (0, 0, 0.05),
    "coloured sensor, not declared": (0.1, 0.9, 0),
}


def trial(sensor, pole, process, rng):
    """The half-width over the 95% quantile of the true error, and the coverage, on one plant."""
    lags = np.poly([rng.uniform(0.8, 0.95), rng.uniform(0.3, 0.7)])
    u, w, v = rng.normal(size=(3, 2 * FITTED))
    forced = lfilter([0, 1], lags, u)
    truth = forced / forced.std() + lfilter([0, process], lags, w)
    y = truth + lfilter([sensor * np.sqrt(1 - pole**2)], [1, -pole], v)
    predictor = ddmpc.MinMSEPredictor(ddmpc.Trajectory(u, y)[:FITTED], PAST, HORIZON)
    rows = np.arange(FITTED + PAST, len(u) - HORIZON, 5)
    predictions = (
        predictor.predict(u[k - PAST : k], y[k - PAST : k], u[k:][:HORIZON]) for k in rows
    )
    low, high = np.array([p.band(0.95) for p in predictions])[:, :, 0, 0].T
    error, half_width = np.abs(truth[rows] - (low + high) / 2), (high - low) / 2
    return half_width.mean() / np.quantile(error, 0.95), np.mean(error <= half_width)


if __name__ == "__main__":
    print("| noise | half-width over need: median, largest | coverage |\n|---|---|---|")
    for name, noise in NOISES.items():
        rng = np.random.default_rng(0)
        ratios, covered = np.transpose([trial(*noise, rng) for _ in range(PLANTS)])
        print(f"| {name} | {np.median(ratios):.2f}, {ratios.max():.2f} | {covered.mean():.1%} |")
