"""How near does the fast solver come to the cvxpy reference, in what matters?

Each plant is controlled twice with the same noise, once by each solver, up to a limit in front of
its reference. The first figure is how far any plan of the fast solver reaches into a margin that it
should keep, with the margin worked out afresh for that plan. The second compares the two costs.

Usage: python -m benchmarks.accuracy [--plants 3]
"""

import argparse

import numpy as np

import ddmpc
from benchmarks.plants import FAMILIES, NOISE_STD, Simulator, draw_plant, open_loop_log
from ddmpc.controllers import StochasticMPC


def trial(family, index, steps=100):
    """The largest share of a margin that was lost, and the relative difference in cost."""
    rng = np.random.default_rng([FAMILIES.index(family), index])
    plant = draw_plant(family, rng)
    predictor = ddmpc.MinMSEPredictor(open_loop_log(plant, rng))
    noise, lost, costs = NOISE_STD * rng.normal(size=(steps, len(plant))), 0.0, []
    for solver in ("daqp", "cvxpy"):
        controller = StochasticMPC(predictor, u_bounds=(-2, 2), y_bounds=(None, 1), solver=solver)
        simulator, cost, previous = Simulator(plant, steps), 0.0, 0.0
        for error in noise:
            u = controller.act(simulator.y + error, 1.2)
            simulator.step(u)
            off, move, previous = simulator.y - 1.2, u - previous, u
            cost += off @ controller.Q @ off + move @ controller.R_move @ move
            step = controller.last_step
            if solver == "daqp":
                rows, (beyond, margins, *_) = step.problem.tightening, step.violations()
                lost = max(lost, ((beyond / rows.scale).ravel() / margins)[~rows.early].max())
        costs.append(cost)
    return lost, costs[0] / costs[1] - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=3)
    plants = parser.parse_args().plants
    print("| family | of a margin | of the cost |\n|---|---|---|")
    for family in FAMILIES:
        lost, cost = np.abs([trial(family, index) for index in range(plants)]).max(axis=0)
        print(f"| {family} | {lost:.2%} | {cost:.2%} |", flush=True)


if __name__ == "__main__":
    main()
