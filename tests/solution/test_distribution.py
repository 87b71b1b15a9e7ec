"""Distributions, moments and impulse responses, against closed forms."""

import pickle
from functools import cache

import numpy as np
import pytest
from economies import Saver, saver_by_endogenous_grid, solve
from scipy.stats import norm

import gridsolve as gs

pytestmark = pytest.mark.filterwarnings("error::gridsolve.AccuracyWarning")


class Linear(gs.Equilibrium):
    """x' = rho x + e, and y = 2 x1 + 1."""

    rho, sigma, size, reach, level = 0.8, 0.1, 1, 1.5, 2

    def states(self):
        return gs.Box(x=(-self.reach, self.reach), size=self.size)

    def shocks(self):
        return gs.Normal(e=(0, self.sigma), size=self.size, rule="gauss-hermite" if self.size == 1 else "monomial")

    def controls(self, s):
        return {"y": (None, None)}

    def transition(self, s, u, shock):
        return {"x": self.rho * s.x + shock.e}

    def expectations(self, s, u, s_next, u_next):
        return {"y": u_next.y}

    def equations(self, s, u, E):
        return {"y": u.y - 2 * s.x[0] - 1}


@cache
def linear(**settings):
    return solve(Linear(**settings))


def deviation(found, name):
    return np.sqrt(found.table["mass"].to_numpy() @ (found.table[name].to_numpy() - found.means[name]) ** 2)


@pytest.mark.parametrize(
    ("size", "method", "within"), [(1, "lottery", 0.005), (2, "lottery", 0.02), (4, "simulation", 0.02)]
)
def test_an_autoregression_is_normal(size, method, within):
    found = linear(size=size).distribution()
    assert found.method == method and found.means["y"] == pytest.approx(1, abs=max(4 * found.errors["y"], 1e-6))
    assert deviation(found, "x1") == pytest.approx(0.1 / 0.6, rel=within)
    np.testing.assert_allclose(
        found.quantiles("y", [0.1, 0.5, 0.9]), norm(1, 0.2 / 0.6).ppf([0.1, 0.5, 0.9]), atol=0.02
    )
    assert found.gini("y") == pytest.approx(0.2 / 0.6 / np.sqrt(np.pi), rel=0.03)
    assert np.all(np.diff(found.table["x1"].to_numpy()) >= 0) and found.table["mass"].to_numpy().sum() == pytest.approx(
        1
    )
    table, means, _ = pickle.loads(pickle.dumps(found))
    assert table == found.table and means == found.means


def test_a_simulation_goes_on_until_it_has_forgotten_its_start():
    slow = linear(size=4, rho=0.98, sigma=0.01)
    found = slow.distribution(periods=40, paths=200, start={"x": 1.0})
    assert abs(found.means["x1"]) < 4 * found.errors["x1"] < 0.02
    with pytest.warns(gs.AccuracyWarning, match="still moving after 128 periods"):
        slow.distribution(periods=4, paths=200, start={"x": 1.0})


def test_savers_agree_with_a_histogram_by_hand():
    a, chances = np.linspace(0, 3, 3001), np.array([[0.7, 0.3], [0.4, 0.6]])
    nearest, mass = np.rint(saver_by_endogenous_grid(a) / 1e-3).astype(int).clip(0, 3000), np.full((2, 3001), 1 / 6002)
    for _ in range(200):
        mass = chances.T @ [np.bincount(to, own, 3001) for to, own in zip(nearest, mass, strict=True)]
    found = solve(Saver(), accuracy=1e-3).distribution()
    assert found.means["a"] == pytest.approx(mass.sum(axis=0) @ a, rel=2e-3) and not found.notes
    assert found.quantiles("a", 0.9 * mass[:, 0].sum()) == 0 and found.quantiles("y", [0.5, 0.6]).tolist() == [0.5, 1.5]
    assert found.plot().axes[0].get_xlabel() == "a"


def test_a_cohort_by_period():
    class Finite(Linear):
        horizon = 6

        def terminal(self, s):
            return {"y": 0.0}

    found = solve(Finite()).distribution(start={"x1": [0.4, 0.6]})
    t, x, mass = (found.table[name].to_numpy() for name in ("t", "x1", "mass"))
    decay = 0.8 ** np.arange(6)
    np.testing.assert_allclose([np.bincount(t, mass), found.means["x1"]], [np.ones(6), 0.5 * decay], rtol=1e-6)
    variance = np.bincount(t, mass * x**2) - found.means["x1"] ** 2
    np.testing.assert_allclose(variance, 0.01 * decay**2 + 0.01 * (1 - decay**2) / 0.36, rtol=0.005)
    assert found.quantiles("x1", 0.9, t=0) == 0.6
    np.testing.assert_allclose(found.plot("y").axes[0].lines[1].get_ydata(), decay + 1)


def test_it_tells_of_mass_that_the_box_holds_back():
    with pytest.warns(gs.AccuracyWarning, match="piles up at the (lower|upper) bound of `x1`"):
        assert len(linear(reach=0.2).distribution().notes) == 2


def test_it_tells_of_several_and_follows_the_start():
    class Trap(Linear):
        sigma = 0.01

        def transition(self, s, u, shock):
            return {"x": np.tanh(2 * s.x) + shock.e}

    with pytest.warns(gs.AccuracyWarning, match="several stationary"):
        found = solve(Trap()).distribution(start={"x1": [-0.5, 0.3, 0.4, 0.5]})
    assert found.means["x1"] == pytest.approx((0.75 - 0.25) * 0.9575, abs=2e-3)


def test_a_drift_that_switches_has_its_beta_distribution():
    class Switching(gs.HJB):
        """With rates 2 and 3 between the targets 0 and 1, x is Beta(2, 3)."""

        rho, level = 0.05, 3

        def states(self):
            return gs.Box(x=(-1, 30)), gs.Markov(z=[0, 1], rates=[[0, 2], [3, 0]])

        def reward(self, s, u):
            return s.x

        def drift(self, s, u):
            return {"x": s.z - s.x}

    found = solve(Switching()).distribution()
    assert found.method == "forward equation" and found.means["x"] == pytest.approx(0.4, abs=1e-6)
    assert deviation(found, "x") == pytest.approx(0.2, rel=2e-3)


def test_rates_that_vary_and_a_horizon_in_continuous_time():
    class Varying(gs.HJB):
        """x tends to 1, where z leaves 0 at the rate 3 and returns at the rate 1."""

        rho = 0.05

        def states(self):
            return gs.Box(x=(0, 2)), gs.Markov(z=[0, 1])

        def reward(self, s, u):
            return s.x + 1

        def drift(self, s, u):
            return {"x": 1 - s.x}

        def rates(self, s, u):
            return {"z": [1.0, 3 * s.x]}

    class Timed(Varying):
        horizon = 2.5

    assert solve(Varying()).distribution().means == pytest.approx({"x": 1, "z": 0.75}, abs=1e-3)
    solution = solve(Timed())
    found = solution.distribution(start={"x": 0})
    np.testing.assert_allclose(found.means["x"], 1 - np.exp(-np.arange(3)), atol=0.03)
    assert found.table.column_names == ["t", "x", "z", "mass"] and solution.simulate()["t"].to_pylist() == [0, 1, 2]
    assert solution.check(points=100)["outside_box"] == 0 and "HJB, horizon of 2.5" in repr(solution)


def test_a_face_that_is_never_reached_gets_no_mass():
    class Logistic(gs.HJB):
        """dx = x (1 - x) dt + x dW / 2 stays at 0 from 0. From anywhere else it tends to a Gamma(7, 1 / 8)."""

        rho, level = 0.05, 3

        def states(self):
            return gs.Box(x=(0, 6))

        def reward(self, s, u):
            return s.x

        def drift(self, s, u):
            return {"x": s.x * (1 - s.x)}

        def volatility(self, s, u):
            return {"x": s.x / 2}

    with pytest.warns(gs.AccuracyWarning) as caught:
        solution = solve(Logistic())
        means = [solution.distribution(start={"x": x}).means["x"] for x in (3, 0)]
    assert means == pytest.approx([7 / 8, 0], abs=1e-3) and "several stationary" in str(caught[-1].message)


def test_taste_shocks_split_the_mass():
    class Mover(gs.Bellman):
        beta = 0.9

        def states(self):
            return gs.Box(x=(0, 1))

        def choices(self):
            return {"up": gs.Logit([0, 1], scale=1.0)}

        def reward(self, s, u):
            return u.up * np.log(3) + 1

        def transition(self, s, u, shock):
            return {"x": (s.x + u.up) / 2}

    found = solve(Mover()).distribution()
    assert found.means == pytest.approx({"x": 0.75, "up": 0.75})
    assert deviation(found, "x") == pytest.approx(0.25, rel=1e-3)


def test_moments():
    x, y = linear().moments().to_pylist()
    expected = {"mean": 1, "std": 0.2 / 0.6, "autocorrelation": 0.8, "corr_x1": 1, "corr_y": 1}
    assert (x["variable"], y.pop("variable")) == ("x1", "y") and y == pytest.approx(expected, rel=0.015)
    assert abs(linear(size=2).moments()["corr_x2"][0].as_py()) < 0.03


def test_impulse_responses():
    decay = 0.8 ** np.arange(5)
    np.testing.assert_allclose(linear().impulse_response({"x1": 0.1}, 5).table["y"], 0.2 * decay)
    found = linear().impulse_response({"e1": 0.1}, 6, start={"x": 0.3})
    np.testing.assert_allclose(found.plot("x1").axes[0].lines[1].get_ydata(), [0, *0.1 * decay], atol=1e-12)
    with pytest.warns(gs.AccuracyWarning):
        saver = solve(Saver())
    found = saver.impulse_response({"y": 1.5}, 4, paths=4000)
    gaps = found.table["y"].to_numpy() - 4 / 7 * 0.3 ** np.arange(4)
    assert np.all(np.abs(gaps) < 4 * found.errors["y"].to_numpy())
    slump = saver.simulate(paths=2, shocks={"y": [[1.5, 0.5, 0.5], [0.5, 1.5, 0.5]]})
    assert slump["y"].to_pylist() == [1.5, 0.5, 0.5, 0.5, 1.5, 0.5]


def test_responses_that_start_short_of_the_long_run_are_not_told_to_last_longer():
    class Drifting(Linear):
        def transition(self, s, u, shock):
            return {"x": s.x + 1e-4 + 1e-6 * shock.e}

    with pytest.warns(gs.AccuracyWarning, match="still moving.*short of the long run.*give `start`"):
        solve(Drifting()).impulse_response({"e1": 0.1}, 2, paths=4)


def test_a_simulation_reports_its_shocks_and_takes_them_back():
    solution = linear(size=2)
    drawn = solution.simulate(5, paths=3, seed=1, shocks={})
    assert drawn.drop(["e1", "e2"]) == solution.simulate(5, paths=3, seed=1)
    x, e = (drawn[name].to_numpy().reshape(3, 5) for name in ("x1", "e1"))
    np.testing.assert_allclose(x[:, 1:], 0.8 * x[:, :-1] + e[:, :-1])
    again = solution.simulate(paths=3, seed=2, shocks={"e1": e})
    assert again["x1"] == drawn["x1"] and again["x2"] != drawn["x2"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.simulate(5, shocks={"e1": [0, 1]}), "given for 2 periods"),
        (lambda s: s.simulate(shocks={"eps": [0]}), "no shock or Markov state `eps`"),
        (lambda s: s.simulate(shocks={"e1": [0, np.nan]}), "finite number for each period"),
        (lambda s: s.impulse_response({"y": 1}), "no shock or state `y`"),
        (lambda s: s.impulse_response({"x1": 9}), "Give a smaller one"),
        (lambda s: s.distribution().quantiles("y", 90), "between 0 and 1"),
        (lambda s: s.distribution().gini("w"), "no state or policy `w`"),
        (lambda s: s.distribution(start={"x1": 9}), "Start inside the box"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(gs.InputError, match=message):
        call(linear())
