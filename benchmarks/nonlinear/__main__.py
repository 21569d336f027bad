"""The nonlinear predictor, beside the linear default and MPC on the true model.

Usage: python -m benchmarks.nonlinear [--logs 3] [--seed 0] [--tanks CSV] [--figure PNG]
"""

import argparse
import tracemalloc
from time import process_time

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ddmpc
from benchmarks import plants as linear_plants
from benchmarks.nonlinear import stairs
from benchmarks.nonlinear.plants import PLANTS, noisy, record
from ddmpc.errors import collect_warnings
from ddmpc.predictors.nonlinear.advice import recommendation


def timed(kind, log):
    started = process_time()
    with collect_warnings():
        return kind(log), process_time() - started


def covered_outside(case, seed):
    """The coverage of windows that leave a log over 60% of the range, by the linear one's too."""
    log, wide = record(case, seed, share=0.6), record(case, 500 + seed, 3000)
    predictors = [timed(kind, log)[0] for kind in (ddmpc.NonlinearPredictor, ddmpc.MinMSEPredictor)]
    signals, seen, length = np.c_[wide.u, wide.y], np.c_[log.u, log.y], predictors[0].horizon
    beyond = ((signals < seen.min(axis=0)) | (signals > seen.max(axis=0))).any(axis=1)
    rows = [k for k in range(100, len(wide) - 40, 10) if beyond[k : k + length].any()]

    def covers(predictor, k):
        past, ahead = wide[k - predictor.past : k], wide[k : k + predictor.horizon]
        region = predictor.predict(past.u, past.y, ahead.u).region(measured=True)
        return region.contains(ahead.y)

    with collect_warnings():
        return [np.mean([covers(predictor, k) for k in rows]) for predictor in predictors]


def one_log(name, seed):
    case = noisy(name)
    log = record(case, seed)
    linear, quick = min((timed(ddmpc.MinMSEPredictor, log) for _ in range(2)), key=lambda t: t[1])
    predictor, slow = timed(ddmpc.NonlinearPredictor, log)
    with collect_warnings():
        inside = ddmpc.validate(predictor, record(case, 500 + seed, 3000)).coverage
    led = recommendation(linear, log) is not None
    trial = stairs.trial(case, predictor, seed)
    return *trial[:-1], slow / quick, inside, *covered_outside(case, seed), led


def nonlinear_table(seeds):
    print(
        "| plant | cost | worst log | linear's cost | most violations | coverage | outside the log "
        "| linear's | fit ÷ linear | step ÷ linear |\n|---|" + "--:|" * 9
    )
    jobs = (delayed(one_log)(name, seed) for name in PLANTS for seed in seeds)
    results = np.reshape(Parallel(-1)(jobs), (len(PLANTS), len(seeds), -1))
    for name, runs in zip(PLANTS, results, strict=True):
        (cost, linear, _, step, _, fit, *covered, _), most = runs.mean(axis=0), runs.max(axis=0)
        cells = [f"{each:.2f}" for each in (cost, most[0], linear)] + [f"{most[2]:.1%}"]
        cells += [f"{each:.0%}" for each in covered] + [f"{fit:.0f}", f"{step:.0f}"]
        print(f"| {name.replace('_', ' ')} | {' | '.join(cells)} |")
    warned, led = np.sum(results[..., [4, -1]] > 0, axis=(0, 1))
    print(
        f"\nOf {len(PLANTS) * len(seeds)} logs, it is recommended on {led}, and warns on {warned}."
    )


def on_a_linear_plant(family, seed):
    rng = np.random.default_rng(seed)
    plant = linear_plants.draw_plant(family, rng)
    log = linear_plants.open_loop_log(plant, rng, process_std=0.2 * (seed % 2))
    linear, other = (timed(k, log)[0] for k in (ddmpc.MinMSEPredictor, ddmpc.NonlinearPredictor))
    return other.is_nonlinear, recommendation(linear, log) is not None


def linear_line(seed):
    seeds = range(seed, seed + 10)
    jobs = (delayed(on_a_linear_plant)(f, s) for f in linear_plants.FAMILIES for s in seeds)
    kept, led = np.sum(results := Parallel(-1)(jobs), axis=0)
    print(f"Of {len(results)} linear plants, {kept} get a residual and {led} a recommendation.")


def scaling_line():
    case, cells = noisy("van_de_vusse"), []
    for samples in (1500, 6000, 24000):
        log = record(case, 0, samples)
        seconds = timed(ddmpc.NonlinearPredictor, log)[1]
        tracemalloc.start()
        timed(ddmpc.NonlinearPredictor, log)
        cells.append(
            f"{samples} samples: {seconds:.1f} s, {tracemalloc.get_traced_memory()[1] >> 20} MB"
        )
        tracemalloc.stop()
    print("; ".join(cells))


def tanks_error(path, kind):
    """The free-run error on the second record, after the rows that give the first state."""
    table = pd.read_csv(path)
    predictor = timed(kind, ddmpc.Trajectory(table.uEst.to_numpy(), table.yEst.to_numpy()))[0]
    u, y, past = table.uVal.to_numpy(), table.yVal.to_numpy(), predictor.past
    return np.sqrt(
        np.mean((predictor.simulate(u[:past], y[:past], u[past:])[:, 0] - y[past:]) ** 2)
    )


def draw(path, seed):
    import matplotlib.pyplot as plt

    case = noisy("ph")
    log = record(case, seed)
    ours, linear = stairs.trial(case, ddmpc.NonlinearPredictor(log), seed).outputs
    figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
    axes.plot(linear, "C1", lw=1, label="MinMSEPredictor")
    axes.plot(ours, "C0", label="NonlinearPredictor")
    axes.plot(stairs.set_points(case, log).repeat(stairs.LENGTH), "k:", lw=1, label="set point")
    axes.set(xlabel="sample", ylabel="pH")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="of the first log")
    parser.add_argument("--tanks", help="the Cascaded Tanks benchmark's file")
    parser.add_argument("--figure", help="where to save the pH tank's stairs")
    arguments = parser.parse_args()
    nonlinear_table(range(arguments.seed, arguments.seed + arguments.logs))
    linear_line(arguments.seed)
    scaling_line()
    for kind in (ddmpc.NonlinearPredictor, ddmpc.MinMSEPredictor) if arguments.tanks else ():
        print(f"Cascaded Tanks, {kind.__name__}: {tanks_error(arguments.tanks, kind):.3f} V")
    if arguments.figure:
        draw(arguments.figure, arguments.seed)


if __name__ == "__main__":
    main()
