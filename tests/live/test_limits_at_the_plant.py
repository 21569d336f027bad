"""Whatever goes wrong, in whatever order, no write but the safe input breaks a limit."""

from collections import Counter

import numpy as np
import pytest

from tests.live.loop import BOUNDS, node

RATES, SUPPLY, MIN_RUN, SAFE = {"a": 2.0, "b": 1.6, "c": 1.0}, 90, 4, 3.25
SPELLS = "calm", "refused", "unanswered", "blind", "outage", "manual", "stall", "sensor"


class Mischief:
    """Draws spells of trouble, and judges each write by the plant's own values."""

    def __init__(self, loop, rng):
        self.loop, self.plc, self.rng = loop, loop.plc, rng
        self.spell, self.until, self.switched = "calm", 5, -MIN_RUN
        self.seen, self.broken, self.moved = Counter(), [], {}
        loop.script, loop.plc.on_write = self.before_sample, self.judge

    def before_sample(self, k):
        plc, rng = self.plc, self.rng
        if self.spell == "manual" and rng.random() < 0.4:
            b = float(rng.integers(0, 61))
            self.apply({"a": rng.uniform(0, min(80, SUPPLY - b)), "b": b, "c": rng.integers(2)})
        if k < self.until:
            return
        self.spell = "calm" if self.spell != "calm" and rng.random() < 0.6 else rng.choice(SPELLS)
        self.began, self.until = k, k + rng.choice([1, 2, 3, 8, 14])
        self.seen[self.spell] += 1
        some = set(rng.choice(list("abc"), rng.integers(1, 4), replace=False))
        plc.refusing = some if self.spell in ("refused", "unanswered", "outage") else set()
        plc.taking = some if self.spell == "unanswered" or rng.random() < 0.3 else set()
        bad = {"blind": some, "outage": plc.values, "sensor": "y"}.get(self.spell, ())
        plc.statuses = dict.fromkeys(bad, "BadCommunicationError")
        plc.values |= {"auto": self.spell != "manual", "goal": rng.choice([15, 60, 75, 110])}
        if self.spell == "stall":
            self.loop.now += float(rng.choice([0.7, 1.2, 3.4]))

    def apply(self, values):
        if values.get("c", self.plc.values["c"]) != self.plc.values["c"]:
            self.switched = self.loop.sample
        self.plc.values |= values

    def judge(self, request):
        before, k = self.plc.values, self.loop.sample
        request = {name: value for name, value in request.items() if name in RATES}
        after = before | request
        if self.plc.asked == {"a": SAFE, "c": 0}:
            self.broken += [(k, "safe in manual")] * (self.spell == "manual" and self.began < k - 1)
            return self.apply(request)
        checks = {"manual": before["auto"] or not request}
        for name, value in request.items():
            checks[f"{name} bounds"] = BOUNDS[name][0] <= value <= BOUNDS[name][1]
            checks[f"{name} rate"] = abs(value - before[name]) <= RATES[name] + 1e-4
            checks[f"{name} once a sample"] = self.moved.get(name) != k
            self.seen[f"{name} at its rate"] += abs(value - before[name]) >= int(RATES[name]) - 1e-4
            self.moved[name] = k
        checks["supply"] = after["a"] + after["b"] <= SUPPLY + 1e-4
        checks["minimum run"] = after["c"] == before["c"] or k - self.switched >= MIN_RUN
        self.seen["supply full"] += after["a"] + after["b"] > SUPPLY - 0.5
        if not all(checks.values()):
            self.broken.append((k, [c for c in checks if not checks[c]], dict(before), request))
        return self.apply(request)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.campaign) for seed in range(1, 25))]
)
def test_through_failed_writes_late_samples_restarts_and_manual_spells(loop, seed):
    rng, rates = np.random.default_rng(seed), np.array(list(RATES.values()))
    rules = {"u_polytope": ([[1, 1, 0]], [SUPPLY]), "on_off": ["c"], "min_run": MIN_RUN}
    loop.save("abc", du_bounds=(-rates, rates), **rules)
    loop.plc.values |= {"a": 50.0, "b": 38.0, "goal": 110}
    mischief = Mischief(loop, rng)
    flags = {"reference": node("goal"), "safe": (f"a={SAFE}", "b=hold", "c=0")}
    for _ in range(4):
        # 2: the safe input was refused at the end.
        assert loop.run(rng.integers(60, 120), "--enable", node("auto"), **flags) in (0, 2)
    assert mischief.broken == []
    assert all(
        mischief.seen[event] for event in ("a at its rate", "b at its rate", "c at its rate")
    )
    assert mischief.seen["supply full"] and len(mischief.seen) >= 10
    assert loop.rows().status.isin(["optimal", "relaxed"]).mean() > 0.25
