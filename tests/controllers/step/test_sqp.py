import numpy as np
import pytest

import ddmpc
from benchmarks import accuracy
from benchmarks.plants import Simulator, draw_plant, open_loop_log
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.qp import SolverFailure, WarmQP
from ddmpc.controllers.step import sqp
from ddmpc.envs import LTIEnv
from tests.support import stable_plant

# Random weights and horizons make unsound designs, which must be solved like any other.
pytestmark = pytest.mark.filterwarnings("ignore::ddmpc.DDMPCWarning")


def random_case(seed):
    """A plant, a predictor, and a random set of costs and limits, often impossible to meet."""
    rng = np.random.default_rng(seed)
    inputs, outputs = rng.integers(1, 4, size=2)
    horizon, noise = int(rng.integers(1, 16)), 10 ** rng.uniform(-3, -0.5)
    plant = stable_plant(rng, int(rng.integers(2, 6)), inputs, outputs, rng.uniform(0.5, 0.97))
    env = LTIEnv(*plant, noise_std=noise)
    data = ddmpc.collect(env, 350, seed, excitation="gaussian")
    predictor = ddmpc.MinMSEPredictor(data, 6, horizon, noise_std=rng.choice([noise, None]))
    size = rng.uniform(0.3, 3, inputs)
    options = {
        "Q": rng.uniform(0.1, 10, outputs),
        "R": 10 ** rng.uniform(-4, 0),
        "u_bounds": (-size, size),
        "y_bounds": (rng.choice([None, -1.0, 0.3]), rng.uniform(0.35, 1.5, outputs)),
        "confidence": rng.choice([None, 0.8, 0.95, 0.95]),
        "scope": str(rng.choice(["horizon", "step", "constraint"])),
    }
    optional = {
        "du_bounds": (-0.3 * size, 0.2 * size),
        "y_polytope": (rng.normal(size=(2, outputs)), rng.uniform(0, 1, (horizon, 2))),
        "R_move": 0.1,
        "Q_terminal": 20,
        "offset_free": True,
        "terminal": None,
        "y_priority": rng.integers(2, size=outputs),
    }
    options |= {name: value for name, value in optional.items() if rng.random() < 0.3}
    return env, predictor, options, rng.normal(size=(2, horizon, outputs)) * 1.5, 2 * size


def disagreements(seed, steps=8):
    """Each step's difference in the first input, as a share of its range, and both plans."""
    env, predictor, options, references, span = random_case(seed)
    quick, reference = (StochasticMPC(predictor, **options, solver=s) for s in ("daqp", "cvxpy"))
    y, _ = env.reset(seed=seed)
    for step in range(steps):
        target = references[2 * step // steps]
        u = quick.act(y, target)
        yield np.max(np.abs(u - reference.act(y, target)) / span), quick.plan, reference.plan
        reference.report_applied(u)
        y = env.step(u)[0]


@pytest.mark.campaign
def test_both_paths_give_the_same_input_and_status(converged):
    seen = set()
    for seed in range(40):
        for difference, quick, reference in disagreements(seed):
            assert difference < 1e-3, seed
            assert quick.status == reference.status, seed
            seen.add((quick.status, quick.solver, reference.solver))
    assert seen == {("optimal", "daqp", "cvxpy"), ("relaxed", "daqp", "cvxpy")}


@pytest.mark.parametrize("family", ["lag", "coupled"])
def test_the_working_tolerance_costs_no_margin_and_no_performance(family):
    lost, cost = accuracy.trial(family, 0, steps=50)
    assert lost <= 0.01 and abs(cost) <= 0.005


@pytest.mark.parametrize("seed", range(4))
def test_the_short_cut_of_an_idle_step_changes_no_input(seed, monkeypatch):
    env, predictor, options, references, _ = random_case(seed)
    controller = StochasticMPC(predictor, options["Q"], options["R"], y_bounds=(None, 5))
    verdicts, judge = [], sqp.hardly_moves

    def inputs(taken):
        def noted(*arguments):
            verdicts.append(judge(*arguments))
            return taken and verdicts[-1]

        monkeypatch.setattr(sqp, "hardly_moves", noted)
        return ddmpc.simulate(env, controller, references[0, 0] / 3, 60, seed).u

    np.testing.assert_array_equal(inputs(True), inputs(False))
    assert any(verdicts)


def test_auto_falls_back_on_cvxpy_when_the_passes_do_not_converge(monkeypatch, converged):
    env, predictor, options, references, _ = random_case(0)
    options["confidence"] = 0.95
    y, _ = env.reset(seed=0)
    expected = StochasticMPC(predictor, **options).act(y, references[0])
    monkeypatch.setattr(sqp, "MAX_PASSES", 1)
    controller = StochasticMPC(predictor, **options)
    np.testing.assert_allclose(controller.act(y, references[0]), expected, atol=1e-3)
    assert controller.plan.solver == "cvxpy" and controller.plan.status != "failed"


class TestDAQPTraps:
    lower, upper = np.array([-1, -1, -np.inf]), np.array([1, 1, 0.5])

    @pytest.fixture
    def qp(self):
        hessian = np.eye(2)
        hessian.flags.writeable = False
        qp = WarmQP(hessian, np.ones((1, 2)), np.ones(1))
        qp.set_price(100.0)
        np.testing.assert_allclose(qp.solve(-np.ones(2), self.lower, self.upper)[0], 0.25)
        return qp

    @pytest.mark.parametrize(
        "arguments",
        [
            (np.ones(3), lower, upper),
            (np.ones(2), lower[:2], upper[:2]),
            (np.array([np.nan, 0]), lower, upper),
            (np.ones(2), lower, np.array([1, 1, np.nan])),
            (np.ones(2), lower, np.array([-2.0, 1, 1])),
        ],
    )
    def test_bad_vectors_fail_instead_of_giving_a_stale_answer(self, qp, arguments):
        with pytest.raises(SolverFailure):
            qp.solve(*arguments)

    def test_matrices_of_another_size_are_refused(self, qp):
        with pytest.raises(SolverFailure):
            qp.set_matrices(np.eye(3), np.ones((1, 3)))

    def test_the_price_of_slack_is_in_the_problems_units(self):
        qp = WarmQP(np.array([[4.0]]), np.array([[3.0]]), np.ones(1))
        qp.set_price(2.0)
        x, _ = qp.solve(np.array([-20.0]), np.full(2, -np.inf), np.array([np.inf, 1]))
        assert x[0] == pytest.approx(20 / 22)  # 4x − 20 + 3·2·(1 + (3x − 1)) = 0


def test_a_stale_curvature_leaves_no_input_short_of_the_optimum():
    rng = np.random.default_rng(0)
    plant = draw_plant("lag", rng)
    predictor = ddmpc.CausalPredictor(open_loop_log(plant, rng, 300))
    fast, exact = (
        StochasticMPC(predictor, u_bounds=(-3, 3), y_bounds=(None, 1), solver=solver)
        for solver in ("daqp", "cvxpy")
    )
    simulator, gaps = Simulator(plant, 160), []
    for k in range(160):
        y, reference = simulator.y + 0.02 * rng.normal(), [1.3, 0, 2, 0.5][k // 40]
        u = exact.act(y, reference)
        gaps.append(np.abs(fast.act(y, reference) - u).max())
        fast.report_applied(u, commanded=u)
        simulator.step(u + 0.4 * (k % 40 > 20))
    assert max(gaps) < 0.08
