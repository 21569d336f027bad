"""Random plants, settings, limits and faults, and two controllers taken through them together."""

from collections import Counter
from unittest import mock

import numpy as np

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.solvers.selection import WithFallback
from ddmpc.errors import collect_warnings
from ddmpc.screening.analysis import unscreened
from tests.support import stable_plant

STEPS, NOISE = 150, 0.02
# Case k has trait i if TRAITS[i][k % 8] is "x", so that any eight in a row have them all.
TRAITS = {
    "disturbance": "x..x..x.",
    "rates": ".x.x.x..",
    "polytope": "..xx...x",
    "priorities": ".x.x...x",
    "dead time": ".x....x.",
    "coloured noise": "..x.....",
    "causal": "x...x..x",
    "weights": "..x.xx..",
    "finite horizon": ".....x..",
    "no observer": ".....x..",
    "varying limits": ".x..x...",
    "no output limits": "......x.",
    "history": "x.x..x.x",
}
# The traits that cases from 8 on have besides, in turn.
RULES = (
    {"price", "economic", "schedules"},
    {"shared", "price"},
    {"on/off"},
    {"on/off", "shared", "schedules"},
    {"shared", "price", "schedules"},
    {"shared"},
    {"on/off", "price"},
    {"on/off", "price", "economic", "schedules"},
)
# By step: a fault code, a jump that is believed, the way back, and a gap.
WILD_DISTURBANCES = {12: -9999, 14: 12, 15: 12.1, 16: 12.2, 17: 0, 20: np.nan, 21: 0}


def unsolved(solver, instance, *_):
    return 0 * instance.gradient, solver.cold, False


class Plant:
    """In random units and about a random operating point, both of which it hides."""

    def __init__(self, rng, m, p, delay):
        self.a, self.b, self.c, _ = stable_plant(
            rng, rng.integers(2, 5), m, p, rng.uniform(0.6, 0.95)
        )
        self.u_unit, self.y_unit = 10 ** rng.uniform(-2, 2, m), 10 ** rng.uniform(-2, 2, p)
        self.u_zero, self.y_zero = rng.uniform(-10, 10, m), rng.uniform(-10, 10, p)
        self.rng, self.x, self.queue = rng, np.zeros(len(self.a)), [np.zeros(m)] * delay
        self.load = np.zeros(m)

    def u(self, values, columns=slice(None)):
        return (values + self.u_zero[columns]) * self.u_unit[columns]

    def y(self, values):
        return (values + self.y_zero) * self.y_unit

    def measure(self):
        return self.y(self.c @ self.x + NOISE * self.rng.normal(size=len(self.c)))

    def apply(self, u):
        self.queue.append(u / self.u_unit - self.u_zero + self.load)
        self.x = self.a @ self.x + self.b @ self.queue.pop(0)

    def log(self, rows, size=1.0):
        u, y = self.u(size * self.rng.normal(size=(rows, len(self.load)))), []
        for row in u:
            y.append(self.measure())
            self.apply(row)
        return ddmpc.Trajectory(u, np.array(y))


class Scenario:
    def __init__(self, case):
        self.rng = rng = np.random.default_rng(case)
        self.has = has = {trait for trait, cases in TRAITS.items() if cases[case % 8] == "x"}
        has |= RULES[(case + case // 16) % 8] if case >= 8 else set()
        m = rng.integers(1 + ("shared" in has), 3) + ("disturbance" in has)
        self.p = p = rng.integers(1 + bool(has & {"polytope", "priorities"}), 4)
        self.measured = [int(rng.integers(m))] * ("disturbance" in has)
        self.chosen = [i for i in range(m) if i not in self.measured]
        self.plant = plant = Plant(rng, m, p, 2 * ("dead time" in has))
        self.horizon = int(rng.integers(5, 11))
        options = self.limits() | {"disturbances": self.measured, "max_dropped": 6}
        options["scope"] = str(rng.choice(["step", "step", "constraint", "horizon"]))
        if "priorities" in has:
            options["y_priority"] = rng.permutation(p)
        if "weights" in has:
            options |= {"Q": plant.y_unit**-2, "R": 0.05 * plant.u_unit[self.chosen] ** -2}
            options |= {"u_reference": plant.u(0, self.chosen)}
        if "finite horizon" in has:
            options["terminal"] = None
        if "no observer" in has:
            options |= {"disturbance_observer": False, "margin_feedback": False}
        if "on/off" in has:
            options |= {"on_off": self.chosen[-1:], "min_run": int(rng.integers(2, 6))}
        if "economic" in has:
            options["Q"] = 0
        kind, extra = ddmpc.CausalPredictor if "causal" in has else ddmpc.MinMSEPredictor, {}
        if "coloured noise" in has:
            extra["noise"] = ddmpc.NoiseModel(std=NOISE * plant.y_unit, pole=0.3)
        with collect_warnings(), unscreened():
            predictor = kind(plant.log(500), 5, self.horizon, **extra)
            self.controller = StochasticMPC(predictor, **options)
        self.first_design = self.controller._run.design

    def limits(self):
        """New levels for the same rows."""
        rng, plant, chosen, has = self.rng, self.plant, self.chosen, self.has
        rows = (self.horizon,) * ("varying limits" in has)
        wobble = rng.uniform(0.9, 1.1, (*rows, 1))
        center, width = rng.uniform(-0.5, 0.5, len(chosen)), wobble * rng.uniform(0.3, 2)
        limits = {"u_bounds": (plant.u(center - width, chosen), plant.u(center + width, chosen))}
        if has & {"shared", "on/off"}:
            width = np.append(rng.uniform(0.7, 2, len(chosen) - 1), 1)
            limits = {"u_bounds": (plant.u(-width, chosen), plant.u(width, chosen))}
        if "shared" in has:
            normal = 1 / plant.u_unit[chosen]
            limits["u_polytope"] = [normal], [normal @ plant.u(0, chosen) + rng.uniform(-1.5, 1)]
        if "price" in has:
            limits["price"] = rng.uniform(-0.1, 0.3, len(chosen)) / plant.u_unit[chosen]
        if "rates" in has:
            rate = rng.uniform(0.05, 0.5) * plant.u_unit[chosen]
            rate[-1] *= np.inf if "on/off" in has else 1
            limits["du_bounds"] = -rate, 1.5 * rate
        if "no output limits" not in has:
            low = np.where(np.arange(self.p) == 0, -rng.uniform(0.7, 1.5), -np.inf)
            limits["y_bounds"] = plant.y(low), plant.y(wobble * rng.uniform(0.2, 1, self.p))
        if "polytope" in has:
            normal = np.cos(np.arange(self.p)) / plant.y_unit
            limits["y_polytope"] = [normal], [normal @ plant.y(0) + rng.uniform(0.2, 1)], 1
        return limits

    def signal(self, channels, convert):
        """A constant, or a preview that may be longer than the plan."""
        rows = self.rng.choice([1, 1, 4, 700])
        return convert(np.cumsum(self.rng.normal(size=(rows, channels)), axis=0) / rows**0.5)

    def schedules(self):
        """Keywords for `act`, some longer than the plan."""
        rng, plant, given = self.rng, self.plant, {}
        rows = rng.choice([3, 40, 700])
        if "price" in self.has:
            given["price"] = rng.uniform(0, 0.3, (rows, 1)) / plant.u_unit[self.chosen]
        if "no output limits" in self.has:
            return given
        steps = rng.uniform(0, 0.5, (rows, 1))[np.arange(rows) // 10] * plant.y_unit
        low, high = (np.atleast_2d(side)[0] for side in self.limits()["y_bounds"])
        return given | {"y_bounds": (low + steps, high + steps)}

    def faults(self):
        """What is added to each reading, in the plant's hidden units, or NaN."""
        rng, added = self.rng, np.zeros((STEPS, self.p))
        kinds = [(np.nan, 1), (np.nan, 4), (np.nan, 8), (np.inf, 1), (1e200, 2), (300, 1), (80, 2)]
        for start, (size, length) in zip(rng.permutation(8) * 16, kinds, strict=False):
            added[start : start + length, rng.integers(self.p)] = size
        added[rng.integers(STEPS), :] = np.nan
        added[STEPS - 12 :, rng.integers(self.p)] += 30  # a true jump
        return added

    def run(self, compiled):
        """Yields both plans at each step. The Python controller's input goes to the plant."""
        rng, plant, pair = self.rng, self.plant, (self.controller, compiled)
        self.events, self.imprecise, faults = Counter(), [], self.faults()
        history = plant.log(rng.choice([3, 60]), 0.3) if "history" in self.has else None
        for controller in pair:
            controller.reset(history)
        measured = plant.u(0, self.measured)
        for k in range(STEPS):
            if k % 40 == 20:
                changes = self.limits() | {"u_reference": plant.u(rng.normal(), self.chosen)}
                if "shared" in self.has:  # the new bounds must fit the old polytope
                    changes = {name: changes[name] for name in changes if name != "u_bounds"}
                for name, value in changes.items():
                    for controller in pair:
                        setattr(controller, name, value)
                plant.load = 0.3 * rng.normal(size=len(plant.load))
            reference = (
                self.signal(self.p, plant.y) if k % 25 == 0 or compiled.plan is None else None
            )
            forecast = None
            if self.measured and (k % 30 == 0 or compiled.plan is None):
                forecast = self.signal(1, lambda values: plant.u(values / 2, self.measured))
                measured = forecast[0]
            if self.measured and k % 30 in WILD_DISTURBANCES:
                forecast = measured + WILD_DISTURBANCES[k % 30] * plant.u_unit[self.measured]
            y = plant.measure() + faults[k] * plant.y_unit
            ahead = self.schedules() if "schedules" in self.has and k % 28 == 1 else {}
            ahead["disturbance"] = forecast
            inputs = self.act(compiled, y, reference, ahead, fail=k % 50 in (35, 36))
            if inputs is None:
                continue
            low, high = (np.atleast_2d(side)[0] for side in self.controller.u_bounds)
            assert (low <= inputs[1]).all() and (inputs[1] <= high).all()
            if "shared" in self.has:
                (normal,), (level,) = self.controller.u_polytope
                assert normal @ inputs[1] - level < (1e-4 if compiled._precision.single else 1e-10)
            if "on/off" in self.has:
                assert np.isclose(inputs[1][-1], [low[-1], high[-1]], 1e-6, 0).any()
            self.imprecise.append(compiled.last_step.imprecise)
            yield self.controller.plan, compiled.plan, *inputs
            command = inputs[0]
            u = command + (k % 45 == 44) * plant.u_unit[self.chosen]  # a manual nudge
            if k == 68:
                stuck = u[0]
            if 68 <= k < 78:
                u[0] = stuck
            for controller in pair:
                controller.report_applied(u, commanded=command)
            row = np.empty(len(plant.load))
            row[self.chosen], row[self.measured] = u, measured
            plant.apply(row)

    def act(self, compiled, y, reference, ahead, fail):
        """Both inputs, or None if both raise the same error."""
        results = []
        compiled._handle.call("set_max_iterations", 0 if fail else 10**6)
        solve = unsolved if fail else WithFallback.solve
        with collect_warnings(), mock.patch.object(WithFallback, "solve", solve):
            for controller in (self.controller, compiled):
                try:
                    results.append(controller.act(y, reference, **ahead))
                except ddmpc.ControlError as error:
                    results.append(str(error))
        if any(isinstance(result, str) for result in results):
            assert str(results[0]) == str(results[1])
            self.events["lost"] += 1
            return None
        assert compiled.last_step.set_aside == self.controller.last_step.set_aside  # for a Rollout
        plan = self.controller.plan
        assert compiled.overridden == self.controller.overridden
        self.events["held"] += 0 < len(compiled.overridden) < len(self.chosen)
        self.events.update([plan.status, *(relaxation.limit for relaxation in plan.relaxations)])
        self.events.update(["set aside"] * plan.dropped + ["back-off"] * bool(plan.back_off.any()))
        return results
