"""HJB models from end to end: closed forms, the thesis's grids, and the stationary distribution."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from regulator import Regulator
from scipy.special import erf
from shell import gridsolve

import gridsolve as gs
from gridsolve.master.attempt import Discretisation
from gridsolve.master.methods import driver_for
from gridsolve.modelling.tracer import trace
from gridsolve.models import Housing, Huggett, TwoAsset, TwoAsset6D
from gridsolve.problems.kinds import problem_of


def solve(model, **options):
    with ThreadPoolExecutor(1) as here:
        return gs.solve(model, backend=here, progress=False, **options)


def points(solution):
    return solution._ledger.points


class Merton(gs.HJB):
    """With gamma = 2 and these returns, c = 0.04 w, the risky share is 1/2, and v = -625 / w."""

    rho = 0.05
    level = 9

    def states(self):
        return gs.Box(w=(1, 10))

    def controls(self, s):
        return {"c": (0, None), "share": (0, 2)}

    def reward(self, s, u):
        return -1 / u.c

    def drift(self, s, u):
        return {"w": (0.02 + 0.04 * u.share) * s.w - u.c}

    def volatility(self, s, u):
        return {"w": 0.2 * u.share * s.w}

    def policy(self, s, dv, d2v):
        return {"c": dv.w**-0.5, "share": -dv.w / (s.w * d2v.w)}

    def boundary(self, s):
        return {"w": (625 / s.w**2, 625 / s.w**2)}


@pytest.mark.parametrize("settings", [{}, {"level": 4, "threshold": 1e-5, "max_level": 12}])
def test_mertons_portfolio(settings):
    solution, w = solve(Merton(**settings)), np.linspace(1, 10, 14)
    np.testing.assert_allclose(solution.value(w=w), -625 / w, rtol=1e-3)
    np.testing.assert_allclose(solution.policy(w=w)["c"], 0.04 * w, rtol=5e-3)
    np.testing.assert_allclose(solution.policy(w=w)["share"], 0.5, atol=0.01)


def test_a_state_constraint_allows_no_risk():
    class Walled(Merton):
        def boundary(self, s):
            return {}

    policy = solve(Walled()).policy(w=[1, 10])
    np.testing.assert_allclose(policy["share"], 0, atol=1e-12)
    assert policy["c"][0] <= 0.02 + 1e-9 and policy["c"][1] >= 0.2 - 1e-9


class CentredRegulator(Regulator):
    """Each drift takes both signs."""

    size, lower, upper = 3, -1.0, 1.0
    P = np.array([[1, 0.3, 0], [0.3, 1, -0.2], [0, -0.2, 0.7]])


def test_a_regulator_in_three_dimensions_converges_at_first_order():
    x, P = np.random.default_rng(0).uniform(-1, 1, (200, 3)), CentredRegulator().P
    exact = -(np.sum(x @ P * x, axis=1) + 0.9 * np.trace(P)) / 2
    coarse, fine = (np.abs(solve(CentredRegulator(level=level)).value(x=x) - exact).max() for level in (5, 7))
    assert fine < coarse / 3 and fine < 0.05


class Firm(gs.HJB):
    """Hayashi's firm, with v = q k. Its profit jumps with two chains, and it is discounted by a method."""

    def states(self):
        rates = [[0, 0.2], [0.5, 0]], [[0, 1, 0], [0.3, 0, 0.3], [0, 0.1, 0]]
        return gs.Box(k=(0, 1)), gs.Markov(y=[0.1, 0.14], rates=rates[0]), gs.Markov(z=[0.8, 1, 1.2], rates=rates[1])

    def controls(self, s):
        return {"i": (0, None)}

    def reward(self, s, u):
        return (s.y * s.z - u.i - 5 * u.i**2) * s.k

    def drift(self, s, u):
        return {"k": (u.i - 0.05) * s.k}

    def discount(self, s):
        return 0.05 * s.z

    def policy(self, s, dv):
        return {"i": (dv.k - 1) / 10}


def test_a_firms_investment_with_two_chains():
    y, z = np.repeat([0.1, 0.14], 3), np.tile([0.8, 1, 1.2], 2)
    rates = np.kron([[-0.2, 0.2], [0.5, -0.5]], np.eye(3))
    rates += np.kron(np.eye(2), [[-1, 1, 0], [0.3, -0.6, 0.3], [0, 0.1, -0.1]])
    q = np.ones(6)
    for _ in range(30):
        i = np.maximum(q - 1, 0) / 10
        q = np.linalg.solve(np.diag(0.05 * z + 0.05 - i) - rates, y * z - i - 5 * i**2)
    solution = solve(Firm())
    np.testing.assert_allclose(solution.value(k=0.3, y=y, z=z), 0.3 * q, rtol=1e-6)
    np.testing.assert_allclose(solution.policy(k=0.3, y=y, z=z)["i"], i, atol=1e-6)


def test_bang_bang_dividends_obey_the_constraint():
    class Dividends(gs.HJB):
        rho = 0.1
        level = 9

        def states(self):
            return gs.Box(cash=(0, 2))

        def controls(self, s):
            return {"paid": (0, 1)}

        def reward(self, s, u):
            return u.paid

        def drift(self, s, u):
            return {"cash": 0.2 - u.paid}

        def policy(self, s, dv):
            return {"paid": gs.where(dv.cash < 1, 1, 0)}

    solution, cash = solve(Dividends()), np.array([0, 0.5, 2])
    np.testing.assert_allclose(solution.value(cash=cash), 10 - 8 * np.exp(-cash / 8), rtol=1e-3)
    np.testing.assert_allclose(solution.policy(cash=cash)["paid"], [0.2, 1, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("dimensions", "counts"),
    [
        (2, dict(enumerate([17, 37, 81, 177, 385, 833, 1793], 2))),
        (4, {2: 136, 7: 14801}),
        (6, dict(enumerate([256, 880, 2768, 8204, 23288], 1))),
    ],
)
def test_the_grids_are_those_of_the_thesis(dimensions, counts):
    model, first = {2: TwoAsset, 4: Housing, 6: TwoAsset6D}[dimensions], min(counts)
    assert points(solve(model(level=first))) == counts[first]
    assert {level: gs.SparseGrid.count(dimensions, level, "boundary-points") for level in counts} == counts


SAMPLE = dict(zip("ba", np.random.default_rng(0).uniform([-2, 0], [40, 70], (2000, 2)).T, strict=True)) | {"z": 0.8}


@pytest.fixture(scope="module")
def error():
    reference = solve(TwoAsset(approximation="full", level=8)).value(**SAMPLE)
    return lambda solution: np.sqrt(np.mean((solution.value(**SAMPLE) - reference) ** 2)) / np.ptp(reference)


@pytest.mark.parametrize(("split", "most"), [(False, 1.5e-3), (True, 8e-3)])
def test_a_sparse_grid_agrees_with_the_full_one(error, split, most):
    assert error(solve(TwoAsset(level=8, split=split))) < most


def test_the_threshold_adjusts_itself_to_fill_max_points(error):
    solution = solve(TwoAsset(level=2, max_points=500))
    assert 480 <= points(solution) <= 500 and solution._solved.attempt.discretisation.grid.threshold < 1e-3
    assert error(solution) < 5e-3


def test_the_criteria_of_refinement_combine():
    """The value bends in b, c in a, and d in both."""
    grid = gs.SparseGrid([(-2, 40), (0, 70)], 2, "boundary-points")
    b, a = (grid.points.T + np.array([[2], [0]])) / np.array([[42], [70]])
    functions = np.tile(np.column_stack([b**2, a**2, a**2 + b**2]), (2, 1))

    def refined(refine_by, combine="or", threshold=0.02):
        model = trace(TwoAsset(level=2, threshold=threshold, refine_by=refine_by, combine=combine), {})
        driver = driver_for(problem := problem_of(model))
        attempt = driver.begin(Discretisation(problem.settings.grid, grid.box[None], 1e-7))
        grids = attempt.iteration.grids
        new = (driver.operator.refine(grids.fit(functions), attempt).grids or grids).each[0].grid
        return {name for name, level in zip("ba", new.levels_by_dimension.max(axis=0), strict=True) if level == 3}

    assert (refined("value"), refined("c")) == ({"b"}, {"a"})
    assert refined("policy") == refined(["value", "c"]) == {"a", "b"}
    assert (refined(["value", "c"], "and"), refined(["d", "c"], "and")) == (set(), {"a"})
    # At level 2 the surpluses are 1/16 of the range, and d's are 1/32.
    assert (refined(["value", "d"], "or", 0.08), refined(["value", "d"], "sum", 0.08)) == (set(), {"b"})
    assert refined({"value": 0.1, "c": 1}, "sum") == {"a"}


def test_coarsening_drops_what_the_value_does_not_need():
    regular, adaptive = solve(TwoAsset6D(level=3)), solve(TwoAsset6D(level=3, threshold=1e-3, max_level=3))
    assert points(adaptive) < 0.7 * points(regular)
    at = SAMPLE | {"z": [0.9, 1, 1.15, 0.83]}
    np.testing.assert_allclose(adaptive.value(**at), regular.value(**at), atol=2e-3)


def test_housing_that_gives_nothing_is_a_second_illiquid_asset():
    solution = solve(Housing(level=4, rh=0, ra=0))
    np.testing.assert_allclose(*solution.value(b=10, a=[20, 50], h=[50, 20], z=1), rtol=1e-7)


class Wandering(gs.HJB):
    """Reflected Ornstein-Uhlenbeck processes, whose stationary law is a truncated normal of variance 1/4."""

    rho = 0.1
    size = 1

    def states(self):
        return gs.Box(x=(0, 1), size=self.size)

    def reward(self, s, u):
        return np.sum(s.x)

    def drift(self, s, u):
        return {"x": -0.08 * s.x}

    def volatility(self, s, u):
        return {"x": 0.2}


@pytest.mark.parametrize(
    ("settings", "method", "within"),
    [
        ({"level": 10}, "forward equation", 5e-4),
        ({"size": 2, "approximation": "full"}, "forward equation", 5e-3),
        ({"size": 2, "level": 2}, "forward equation", 5e-4),
        ({"size": 4, "level": 2}, "simulation", 6e-3),
    ],
)
def test_the_stationary_distribution_of_a_reflected_diffusion(settings, method, within):
    found = solve(Wandering(**settings)).distribution()
    mean = (1 - np.exp(-2)) / np.sqrt(2 * np.pi) / erf(np.sqrt(2))
    assert found.method == method and found.means["x1"] == pytest.approx(mean, abs=within)
    assert found.table["mass"].to_numpy().sum() == pytest.approx(1)


def test_in_huggetts_distribution_consumption_equals_income():
    solution = solve(Huggett())
    means = solution.distribution().means
    assert means["z"] == pytest.approx(0.6 * 0.1 + 0.4 * 0.2)
    assert means["c"] == pytest.approx(means["z"] + 0.03 * means["a"])
    assert np.mean(solution.simulate(300, paths=400)["a"].to_numpy().reshape(400, 300)[:, 200:]) == pytest.approx(
        means["a"], abs=0.04
    )


def test_the_distributions_on_a_sparse_and_a_full_grid_agree():
    full = solve(TwoAsset(ra=0.056, approximation="full", level=7)).distribution().means
    sparse = solve(TwoAsset(ra=0.056, level=7)).distribution().means
    # Most are within a step of b = 0, and the forward equation smears them over its neighbours.
    assert sparse.pop("b") == pytest.approx(full.pop("b"), abs=42 / 128)
    assert full["a"] > 5 and sparse == pytest.approx(full, rel=0.08)


def test_an_earlier_run_is_a_start():
    earlier, cold = solve(TwoAsset(level=6)), solve(TwoAsset(level=6, ra=0.041))
    warm = solve(TwoAsset(level=6, ra=0.041), start_from=earlier)
    assert warm._ledger.iterations < cold._ledger.iterations / 2
    np.testing.assert_allclose(warm.value(**SAMPLE), cold.value(**SAMPLE), atol=1e-7)
    with pytest.raises(gs.InputError, match="other states"):
        solve(Huggett(), start_from=earlier)


def test_the_commands_on_a_run_that_stops_at_its_cap(tmp_path):
    run, table = tmp_path / "run", tmp_path / "points.csv"
    stopped = gridsolve("solve huggett --workers 1 --set max_iterations=3 --out", run, status=3)
    assert "Not converged after 3 iterations: last change" in stopped.err and "falling" in stopped.err
    gridsolve("resume --set max_iterations=100", run)
    status = json.loads(gridsolve("status --json", run).out)
    assert (status["state"], status["points"]) == ("solved", 1025)
    table.write_text("z,a\n0.1,-0.02\n0.2,3\n")
    limit, outside = gridsolve("eval", run, table).rows
    assert float(limit["c"]) == pytest.approx(0.1 - 0.03 * 0.02) and outside["outside_box"] == "1"
    check = json.loads(gridsolve("check --json", run).out)
    assert -8 < check["log10_error"]["mean"] < -5 and check["outside_box"] == 0
    assert not any("`a` is at its lower bound" in warning for warning in check["warnings"])
    rows = gridsolve("simulate --periods 50 --paths 5", run).rows
    assert len(rows) == 250 and all(float(row["c"]) > 0 and -0.02 <= float(row["a"]) <= 2 for row in rows)


def test_the_check_measures_between_the_nodes_and_falls_with_the_level():
    def residual(level):
        x = np.random.default_rng(0).uniform([-2, 0, 0, 0.8], [40, 70, 70, 1.2], (500, 4)).T
        evaluator, discrete = solve(Housing(level=level))._solved.evaluator, np.zeros(500, int)
        assert evaluator.errors(evaluator.nodes(0, 0)[:, :100], discrete[:100], 0).max() < 1e-6
        return evaluator.errors(x, discrete, 0).mean()

    assert 1e-4 < residual(5) < residual(2) / 3
