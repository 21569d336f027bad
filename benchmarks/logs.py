"""Healthy, poor and damaged logs of a plant, each with the truth about it.

Every function takes a plant of `benchmarks.plants` and a generator, and returns a `Case`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from benchmarks.plants import NOISE_STD, Simulator, open_loop_log, respond
from ddmpc import Trajectory

ROWS = np.arange(1000)


class Case(NamedTuple):
    """A log, and the plant behind it: `actuator`, then the linear `plant`, then `sensor`.

    `plant` is None for one with feedthrough or friction, on which no loop is closed here. `truth`
    is what the check should find. `nonlinear` says that a finding to that effect is true.
    """

    log: Trajectory
    plant: Any
    truth: Any = None
    actuator: Callable = np.asarray
    sensor: Callable = np.asarray
    nonlinear: bool = False
    noise_std: float = NOISE_STD


def measured(y, rng, noise_std=NOISE_STD):
    return y + noise_std * rng.normal(size=y.shape)


def stretch(rng):
    start = rng.integers(50, 800)
    return np.arange(start, start + rng.integers(20, 150))


def clean(plant, rng, noise_std=NOISE_STD, **options):
    return Case(
        open_loop_log(plant, rng, noise_std=noise_std, **options), plant, noise_std=noise_std
    )


def rounded(plant, rng):
    """To 2.5 to 10 times the noise, with slow moves, so that values repeat."""
    log, step = open_loop_log(plant, rng, hold=20), NOISE_STD * rng.uniform(2.5, 10)
    step = min(step, log.y.std(axis=0).min() / 3)
    return Case(Trajectory(log.u, np.round(log.y / step) * step), plant)


def loaded(plant, rng):
    """A drifting load, and one step in it."""
    log = open_loop_log(plant, rng)
    load = lfilter([0.02], [1, -0.99], rng.normal(size=log.u.shape), axis=0)
    load[rng.integers(100, 900) :] += 0.3
    return Case(Trajectory(log.u, log.y + respond(plant, load)), plant)


def stepped(plant, rng):
    """Steps every 30 to 70 rows, which each act 0 to 2 rows late, seen by a quiet sensor."""
    hold = rng.integers(30, 70)
    u = open_loop_log(plant, rng, hold=hold).u
    late = rng.integers(3, size=len(u)).repeat(hold)[: len(u)]
    y = respond(plant, u[np.maximum(ROWS - late, 0)])
    noise = rng.choice([0.002, 0.02])
    return Case(Trajectory(u, measured(y, rng, noise)), plant, noise_std=noise)


def resting(plant, rng):
    """The inputs rest for 150 to 300 rows, in which a load comes and goes. The sensor rounds."""
    u, start = open_loop_log(plant, rng).u.copy(), rng.choice([0, rng.integers(100, 700)])
    rest = ROWS[start : start + rng.integers(150, 300)]
    u[rest] = rng.choice([0, -1.5, u[start, 0]])
    load = np.zeros(u.shape)
    load[rest[40] : rest[40] + rng.integers(5, 80)] = rng.choice([0, 1]) * rng.uniform(-1.5, 1.5)
    y = measured(respond(plant, u + load), rng, noise := rng.choice([0.0005, 0.002, 0.02]))
    return Case(Trajectory(u, y.round(rng.choice([2, 3]))), plant, noise_std=noise)


def smooth_curve(rng):
    """A rising function through zero: an exponential, an S, or a cubic."""
    a = rng.uniform(0.3, 0.8)
    curves = (
        lambda x: np.expm1(a * x) / a,
        lambda x: np.tanh(a * x) / a,
        lambda x: x + a * x**3 / 2,
    )
    return curves[rng.integers(3)]


def curved_actuator(plant, rng):
    u, curve = open_loop_log(plant, rng, hold=rng.choice([5, 20])).u, smooth_curve(rng)
    y = measured(respond(plant, curve(u)), rng, noise := rng.choice([0.002, 0.02]))
    return Case(Trajectory(u, y), plant, actuator=curve, nonlinear=True, noise_std=noise)


def curved_sensor(plant, rng):
    log = open_loop_log(plant, rng, hold=rng.choice([5, 20]), noise_std=0)
    reach, shape = max(np.abs(log.y).max(), 1), smooth_curve(rng)

    def curve(y):
        return reach * shape(np.clip(y / reach, -20, 20))

    y = measured(curve(log.y), rng, noise := rng.choice([0.002, 0.02]))
    return Case(Trajectory(log.u, y), plant, sensor=curve, nonlinear=True, noise_std=noise)


def swept(_plant, rng):
    """A static curve, swept up and down. Both axes are rounded, and either may be the ramp."""
    ramp = 3 * np.abs(ROWS / rng.uniform(150, 500) % 1 - 0.5) * 2 - 1.5
    u, y = rng.permutation([ramp, smooth_curve(rng)(ramp)])
    log = Trajectory(measured(u, rng, 0.001).round(2), measured(y, rng, 0.001).round(4))
    return Case(log, None, nonlinear=True)


def battery(_plant, rng):
    """A current of decaying pulses through a curved resistance, a lag and a store of charge."""
    pulses = (rng.random(len(ROWS)) < rng.uniform(0.1, 0.5)) * rng.normal(0, 2, len(ROWS))
    current, pole = lfilter([1], [1, -rng.uniform(0.5, 0.9)], pulses), rng.uniform(0.8, 0.97)
    drop = 0.012 * current + rng.uniform(0, 0.004) * np.tanh(current * rng.uniform(0.5, 2))
    drop += lfilter([0, 0.01 * (1 - pole)], [1, -pole], current) + 2e-5 * current.cumsum()
    voltage = measured(3.3 - drop, rng, rng.choice([0, 1e-4, 1e-3]))
    return Case(Trajectory(current.round(3), voltage.round(4)), None, nonlinear=True)


def two_levels(plant, rng):
    """Switched at random, by hand about every so often, or by a timer whose duty varies."""
    period = rng.integers(8, 40)
    lengths = rng.integers(*[(1, 2 * period), (2 * period, 2 * period + 6)][rng.integers(2)], 1000)
    on = (ROWS % 2).repeat(lengths)[ROWS]
    if not rng.integers(3):
        on = ROWS % period / period < 0.5 + 0.35 * np.sin(ROWS / rng.uniform(30, 150))
    u, plant = 3.0 * on[:, None] - 1.5, [[plant[0][0]]]
    y = measured(respond(plant, u), rng, noise := rng.choice([0.002, 0.02]))
    return Case(Trajectory(u, y), plant, noise_std=noise)


def pulsed(plant, rng):
    """Steps at irregular times between two levels or many, on a plant with feedthrough."""
    levels = 3.0 * (ROWS % 2) - 1.5 if rng.integers(2) else rng.uniform(-1.5, 1.5, len(ROWS))
    u = levels.repeat(rng.integers(3, 40, len(ROWS)))[ROWS, None]
    y = respond([[plant[0][0]]], u) + rng.choice([-1, 1]) * 10 ** rng.uniform(-1.5, 0.5) * u
    return Case(Trajectory(u, measured(y, rng, rng.choice([0.002, 0.02]))), None)


def short(plant, rng):
    return clean(plant, rng, samples=rng.integers(40, 200))


def drowned(plant, rng):
    """Moves so small that the outputs' answer is 0.2 to 3 times the noise."""
    log = open_loop_log(plant, rng, noise_std=0)
    scale = min(NOISE_STD * np.exp(rng.uniform(*np.log([0.2, 3]))) / log.y.std(), 1)
    return Case(Trajectory(scale * log.u, measured(scale * log.y, rng)), plant)


def few_moves(plant, rng):
    return clean(plant, rng, hold=rng.integers(120, 400))


def under_pi(plant, rng, late=False, steps=True):
    """One loop under PI control and no dither, with set-point steps, a load, or both.

    The gain is a third of that at which the loop turns unstable, and at most 3.
    """
    b, a = plant[0][0]
    rate, delay = 1 / rng.uniform(15, 60), [0] * late + [1]
    law = np.convolve([1 + rate, -1], delay)

    def characteristic(gain):
        return np.polynomial.polynomial.polyadd(np.convolve(a, [1, -1]), gain * np.convolve(b, law))

    stable = [g for g in np.geomspace(0.01, 9, 30) if max(abs(np.roots(characteristic(g)))) < 1]
    gain = min(max(stable, default=0.01) / 3, 3) if abs(sum(a)) > 1e-9 else stable[-1] / 2
    set_point = steps * rng.uniform(-1, 1, len(ROWS)).repeat(rng.integers(50, 250))[ROWS]
    load = rng.integers(2) * lfilter([0.02], [1, -0.95], rng.normal(size=len(ROWS)))
    disturbance = measured(lfilter(b, a, load if steps else 10 * load), rng)
    u = lfilter(gain * np.convolve(law, a), characteristic(gain), set_point - disturbance)
    return Case(Trajectory(u, lfilter(b, a, u) + disturbance), [[(b, a)]])


def fixed_set_point(plant, rng):
    """Under PI control at a fixed set point, and written to 1% to 10% of each signal's moves."""
    case, share = under_pi(plant, rng, rng.integers(2), steps=False), rng.choice([0.01, 0.03, 0.1])
    steps = [share * np.diff(x, axis=0).std() for x in (case.log.u, case.log.y)]
    u, y = (
        np.round(x / step) * step for x, step in zip((case.log.u, case.log.y), steps, strict=True)
    )
    return case._replace(log=Trajectory(u, y))


def thermostat(plant, rng):
    """On/off control with hysteresis, at once or a row late, under a load or set-point steps."""
    plant, band, late = [[plant[0][0]]], rng.uniform(0.03, 0.3), rng.integers(2)
    loaded, stepping = [(1, 0), (0, 1), (1, 1)][rng.integers(3)]
    loads = loaded * lfilter([0.03], [1, -0.98], rng.normal(size=len(ROWS)))
    set_points = rng.uniform(-0.2, 0.2) + stepping * 0.3 * (ROWS // 200 % 2)
    simulator, noise = Simulator(plant, len(ROWS)), rng.choice([0.002, 0.02])
    u, y = [1.5], [0.0]
    for load, set_point in zip(loads, set_points, strict=True):
        y.append(measured(simulator.y, rng, noise)[0])
        error = set_point - y[-1 - late]
        u.append(1.5 * np.sign(error) if abs(error) > band else u[-1])
        simulator.step([u[-1] + load])
    return Case(Trajectory(u[1:], y[1:]), plant, noise_std=noise)


def fridge(_plant, rng, timer=False):
    """A compressor, logged with its inrush, that cycles steadily but for 5 to 15 open doors.

    Its thermostat has a lagging sensor of its own. With `timer`, it cycles by a clock instead, and
    is switched by hand as often as the door opens.
    """
    slow, band, size = rng.uniform(30, 200), rng.uniform(0.3, 1.5), rng.uniform(3, 15)
    lag, door = rng.uniform(1, slow / 8), np.zeros(3000)
    for start in rng.integers(len(door), size=(events := rng.integers(5, 16))):
        door[start : start + rng.integers(1, 10)] = size
    period, by_hand = rng.integers(10, 40), rng.integers(len(door), size=events)
    wall, sensor, cooling, on, since, rows = 5.0, 5.0, 0.0, False, 0, []
    for k, air in enumerate(lfilter([0.2], [1, -0.8], door)):
        sensor += (wall + air - sensor) / 6
        switch = sensor < 5 - band if on else sensor > 5 + band
        switch = since >= period or k in by_hand if timer else switch
        on, since = (not on, 0) if switch else (on, since + 1)
        rows.append((on * (90 + 40 * np.exp(-since / 2) + rng.normal()), wall + air))
        cooling += (on - cooling) / lag
        wall += (20 + air - wall - 40 * cooling) / slow
    u, y = np.transpose(rows)
    return Case(Trajectory(u, measured(y, rng, rng.choice([0.001, 0.02, 0.1]))), None)


def servo(_plant, rng, late=False):
    """A mass with friction under PD control, on a smooth path, read to 10⁻⁴ to 10⁻⁷."""
    count, w, friction = 10 ** -rng.uniform(4, 7), rng.uniform(0.05, 0.2), rng.choice([0, 1e-4])
    path = rng.uniform(-0.5, 0.5, 10).repeat(200)
    if rng.integers(2):
        path = np.sin(np.arange(len(path))[:, None] * rng.uniform(0.003, 0.03, 3)).sum(axis=1) / 4
    for width in (rng.integers(60, 150), rng.integers(10, 40)):
        path = lfilter(np.ones(width) / width, 1, path)
    position = speed = last = pending = 0.0
    rows = []
    for target in path:
        y = round(position / count) * count
        u = w**2 * (target - y) - 1.6 * w * (y - last)
        if late:
            u, pending = pending, u
        rows.append((u, y))
        force = u - 0.01 * speed - friction * np.tanh(speed / 1e-3)
        position, speed, last = position + speed + force / 2, speed + force, y
    return Case(Trajectory(*np.transpose(rows[300:])), None, nonlinear=True)


def with_output(plant, rng, rows, values):
    """A clean log in which these rows of the first output y are `values(y)`."""
    log = open_loop_log(plant, rng)
    y = log.y.copy()
    y[rows, 0] = values(y[:, 0])
    return Case(Trajectory(log.u, y.round(5)), plant, rows)


def spiked(plant, rng, rows=None):
    """Spikes of 15 to 100 times the noise."""
    rows = rng.choice(range(30, 990, 60), 3, replace=False) if rows is None else rows
    sizes = rng.choice([-1, 1], len(rows)) * NOISE_STD * rng.uniform(15, 100, len(rows))
    return with_output(plant, rng, rows, lambda y: y[rows] + sizes)


def placeholders(plant, rng):
    return with_output(plant, rng, rng.choice(ROWS, 4, replace=False), lambda _: -9999)


def frozen(plant, rng):
    rows = stretch(rng)
    return with_output(plant, rng, rows, lambda y: y[rows[0]])


def bridged(plant, rng):
    rows = stretch(rng)
    ends = [rows[0] - 1, rows[-1] + 1]
    return with_output(plant, rng, rows, lambda y: np.interp(rows, ends, y[ends]))


def input_spiked(plant, rng):
    """Two logged values at 3 to 10 times the input's range, which the plant never saw."""
    log, rows = open_loop_log(plant, rng), rng.choice(range(30, 950, 60), 2, replace=False)
    u = log.u.copy()
    u[rows, 0] = rng.choice([-1.5, 1.5], 2) * rng.uniform(3, 10, 2)
    return Case(Trajectory(u, log.y), plant, rows)


def noisy_sines(plant, rng):
    """Each input is two sines, logged with noise."""
    frequencies = rng.uniform([0.03, 0.2], [0.1, 0.5], (len(plant), 2))
    u = np.sin(ROWS[:, None, None] * frequencies).sum(axis=2)
    return Case(Trajectory(measured(u, rng), measured(respond(plant, u), rng)), plant)


def stored_seldom(plant, rng, interpolated):
    """Stored once in 2 to 6 rows, from any phase, and written with six decimals."""
    every, rows = rng.integers(2, 7), np.arange(3000)
    log, stored = open_loop_log(plant, rng, len(rows), hold=13), rows[rng.integers(every) :: every]
    last = stored[np.maximum(np.searchsorted(stored, rows, side="right") - 1, 0)]
    y = [np.interp(rows, stored, y[stored]) if interpolated else y[last] for y in log.y.T]
    return Case(Trajectory(log.u, np.transpose(y).round(6)), plant, every)


def saturated(plant, rng):
    """The first actuator stops at 50 to 75% of the commanded range."""
    u, limits = open_loop_log(plant, rng).u, np.array([rng.uniform(0.75, 1.1), np.inf])
    actuator = partial(np.clip, min=-limits[: u.shape[1]], max=limits[: u.shape[1]])
    log = Trajectory(u, measured(respond(plant, actuator(u)), rng))
    return Case(log, plant, limits[0], actuator, nonlinear=True)
