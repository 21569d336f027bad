"""Damage is named with its rows, a fit leaves it out, and the loop is as on a clean log."""

import numpy as np
import pytest

import ddmpc
from benchmarks import diagnosis as bench
from benchmarks import logs
from benchmarks.plants import FAMILIES, NOISE_STD, open_loop_log, respond
from ddmpc import DDMPCWarning, Trajectory
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import LTIEnv
from ddmpc.screening import analyse
from tests.support import binomial_slack

POLE = np.exp(-1 / 12)
PLANT = [[([0, 1 - POLE], [1, -POLE])]]
ROWS = np.arange(1500)


@pytest.mark.parametrize("kind", bench.DAMAGED)
@pytest.mark.campaign
def test_a_fault_is_found_in_nearly_every_family(kind):
    found = [found for _, _, found in bench.trials(kind, 4)]
    assert np.mean(found) >= 0.95 - binomial_slack(0.95, len(found))


@pytest.mark.campaign
def test_healthy_logs_are_seldom_given_a_cause():
    invented = [found for kind in bench.HEALTHY for _, _, found in bench.trials(kind, 3)]
    assert np.mean(invented) <= 0.03 + binomial_slack(0.03, len(invented))


@pytest.mark.parametrize("kind", ["clean", "no noise", "quantised", "with a load"])
@pytest.mark.campaign
def test_clean_logs_fit_in_silence(kind):
    assert not any(bench.fit_warns(bench.draw(kind, k).log) for k in range(len(FAMILIES)))


@pytest.mark.campaign
def test_the_check_names_damage_invents_none_and_foretells_the_loop():
    healthy, damaged = (
        np.array([bench.score(*trial) for kind in kinds for trial in bench.trials(kind, 7, seed=2)])
        for kinds in (bench.HEALTHY, bench.DAMAGED)
    )
    right = np.vstack([healthy, damaged])[:, bench.COLUMNS.index("verdict right")]
    right = right[np.isfinite(right)]
    assert healthy[:, 0].mean() <= 0.03 + binomial_slack(0.03, len(healthy))
    assert damaged[:, 0].mean() >= 0.9 and right.mean() >= 0.9 - binomial_slack(0.9, len(right))


@pytest.mark.campaign
def test_a_few_misses_by_chance_are_no_fault_of_the_region():
    rng = np.random.default_rng(0)
    results = [ddmpc.diagnose(open_loop_log(PLANT, rng, 500), 6, 30) for _ in range(40)]
    faulted = [any(f.topic == "coverage" and f.status != "ok" for f in r.findings) for r in results]
    assert np.mean(faulted) <= 0.02 + binomial_slack(0.02, len(results))


def damaged(kind):
    rng = np.random.default_rng(0)
    log = open_loop_log(PLANT, rng, len(ROWS), hold=8)
    u, y = log.u.copy(), log.y.copy()
    match kind:
        case "spikes":
            y[[300, 620]] = 20
        case "input spike":
            u[300] = 10
        case "frozen":
            y[300:600] = y[300]
        case "bridged":
            y[300:600] = np.linspace(y[300], y[599], 300)
        case "held":
            y = y[ROWS // 4 * 4]
        case "interpolated":
            y = np.interp(ROWS, ROWS[::4], y[::4, 0])
        case "saturated":
            y -= respond(PLANT, u - u.clip(-1, 1))
    return Trajectory(u, y)


DAMAGE = {
    "spikes": "spike in rows 300, 620",
    "input spike": "'u0' has a spike in row 300",
    "frozen": "frozen at .* in rows 300 to 599",
    "bridged": "straight line in rows 301 to 598",
    "held": "once in 4 rows .* held",
    "interpolated": "once in 4 rows .* interpolated",
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_fitting_warns_once_and_names_what_it_leaves_out(kind):
    with pytest.warns(DDMPCWarning, match=DAMAGE[kind]) as caught:
        ddmpc.MinMSEPredictor(damaged(kind), 4, 10)
    assert len(caught) == 1


@pytest.mark.parametrize("digits", [3, 4, 5, 6, 7])
def test_a_bridged_outage_is_found_however_many_digits_were_written(digits):
    log = damaged("bridged")
    found = analyse(Trajectory(log.u, log.y.round(digits))).damage.findings
    assert [finding.code for finding in found] == ["sensor.bridged"]


def test_fitting_warns_of_sines_that_only_noise_makes_exciting():
    log = logs.noisy_sines(PLANT, np.random.default_rng(0)).log
    with pytest.warns(DDMPCWarning, match="2 sines.*not persistently exciting"):
        ddmpc.MinMSEPredictor(log, 4, 10)


def settled_output(data, every):
    """Against a limit of 0.8, with the controller running once in `every` samples."""
    controller = StochasticMPC(ddmpc.MinMSEPredictor(data), u_bounds=(-1, 1), y_bounds=(None, 0.8))
    env = LTIEnv(POLE**every, 1 - POLE**every, 1, noise_std=NOISE_STD)
    return ddmpc.simulate(env, controller, 1.0, 150, seed=0).y_true[-80:].mean()


@pytest.mark.parametrize("kind", [*DAMAGE, "saturated"])
@pytest.mark.campaign
def test_after_the_remedy_the_loop_behaves_as_on_a_clean_log(kind):
    result = ddmpc.diagnose(damaged(kind))
    assert result.verdict != "good" and result.verdict_after_remedy != "unusable"
    clean = ddmpc.diagnose(damaged(None), every=result.every).data
    assert settled_output(result.data, result.every) == pytest.approx(
        settled_output(clean, result.every), abs=NOISE_STD
    )


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.campaign
def test_with_no_remedy_the_loop_behaves_as_on_a_clean_log(kind):
    with pytest.warns(DDMPCWarning, match="leaves those values out"):
        settled = settled_output(damaged(kind), 1)
    assert settled == pytest.approx(settled_output(damaged(None), 1), abs=NOISE_STD)


def test_damage_that_the_fit_leaves_out_rules_no_log_out():
    log = damaged(None)
    log = Trajectory(log.u, np.where(np.isin(ROWS, [300, 620]), 300, log.y[:, 0]))
    result = ddmpc.diagnose(log)
    assert result.exclude == ((300, 301), (620, 621)) and result.verdict == "usable"
    with pytest.warns(DDMPCWarning, match="leaves those values out"):
        assert settled_output(log, 1) == pytest.approx(0.8, abs=0.05)
