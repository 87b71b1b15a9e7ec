"""Taste shocks, and choices that a reward of -inf bars."""

from pathlib import Path

import numpy as np
import pytest
from economies import iterations, solve
from scipy.special import logsumexp, softmax

import gridsolve as gs
from gridsolve.worker.bellman import linear

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_rusts_bus_engines():
    """The right values are from Newton's method on the fixed point, and agree with the package ruspy."""
    solution, x = solve(EXAMPLES / "bus_engine.py", accuracy=1e-6), [0, 39, 89]
    policy = solution.policy(x=x)
    np.testing.assert_allclose(policy["p_replace_1"], [4.53978687e-05, 0.00113680011, 0.00524639979], rtol=1e-5)
    np.testing.assert_allclose(solution.value(x=x), [-1722.64806, -1725.86857, -1727.3979], atol=2e-3)
    assert iterations(solution) < 50 and policy["replace"].tolist() == [0, 0, 0]


class Seasons(gs.Bellman):
    """Brock and Mirman's model, where each crop has its own yield and a cost. The value is A + B log k."""

    beta, scale = 0.9, 0.3
    yields, costs = (0.9, 1.0, 1.2), (0.0, 0.1, 0.5)

    def states(self):
        return gs.Box(k=(0.05, 0.5))

    def choices(self):
        return {"crop": gs.Logit([0, 1, 2], scale=self.scale), "nap": [0, 1]}

    def output(self, s, u):
        return self.yields[int(u.crop)] * s.k**0.36

    def controls(self, s, u):
        return {"c": (0, self.output(s, u))}

    def reward(self, s, u):
        return np.log(u.c) - self.costs[int(u.crop)] + 0.2 * u.nap

    def transition(self, s, u, shock):
        return {"k": self.output(s, u) - u.c}


def seasons(k, costs=Seasons.costs):
    """The value of each crop."""
    ab = 0.36 * 0.9
    flows = (np.log(Seasons.yields) + ab * np.log(ab)) / (1 - ab) + np.log(1 - ab) - np.array(costs) + 0.2
    level = 0.3 * logsumexp(flows / 0.3) / (1 - 0.9)
    return flows[:, None] + 0.9 * level + 0.36 / (1 - ab) * np.log(k)


@pytest.mark.parametrize("grid", [{}, {"degree": 20}], ids=str)
def test_continuous_controls_beside_shocks_and_a_plain_choice(grid):
    solution, k = solve(Seasons(**grid)), np.array([0.1, 0.3])
    values, policy = seasons(k), solution.policy(k=k)
    np.testing.assert_allclose(solution.value(k=k), 0.3 * logsumexp(values / 0.3, axis=0), rtol=1e-5)
    np.testing.assert_allclose([policy[f"value_crop_{n}"] for n in range(3)], values, rtol=1e-5)
    np.testing.assert_allclose([policy[f"p_crop_{n}"] for n in range(3)], softmax(values / 0.3, axis=0), rtol=1e-4)
    assert policy["crop"].tolist() == [1, 1] and policy["nap"].tolist() == [1, 1] and solution.accuracy.met
    given = solution.evaluate({"k": k, "crop": [2, 0]})
    np.testing.assert_allclose(given["c"], (1 - 0.36 * 0.9) * np.array([1.2, 0.9]) * k**0.36, rtol=1e-4)
    drawn = solution.simulate(40, paths=100)["crop"].to_numpy()
    np.testing.assert_allclose(np.bincount(drawn.astype(int)) / 4000, softmax(values[:, 0] / 0.3), atol=0.03)
    with pytest.raises(gs.InputError, match="3 is not one of its values: 0, 1, 2"):
        solution.policy(k=k, crop=3)


def test_howards_step_by_iteration_agrees(monkeypatch):
    monkeypatch.setattr(linear, "is_small", lambda *_: False)
    solution = solve(Seasons(degree=20))
    assert solution.value(k=0.2) == pytest.approx(0.3 * logsumexp(seasons(0.2) / 0.3), rel=1e-6)
    assert iterations(solution) < 30


@pytest.mark.parametrize("form", ["branch", "sum"])
def test_a_reward_of_minus_infinity_bars_an_alternative(form):
    class Banned(Seasons):
        def reward(self, s, u):
            if form == "branch":
                return -np.inf if u.crop == 2 else super().reward(s, u)
            return super().reward(s, u) + np.log(s.k * (2 - u.crop) > 0)

    solution = solve(Banned(degree=20))
    policy, values = solution.policy(k=0.2, crop=2), seasons(0.2, (0.0, 0.1, np.inf))[:, 0]
    assert (policy["p_crop_2"], policy["value_crop_2"]) == (0, -np.inf) and np.isnan(policy["c"])
    assert solution.value(k=0.2) == pytest.approx(0.3 * logsumexp(values / 0.3), rel=1e-6)
    assert not solution.notes and 2 not in solution.simulate(20, paths=20)["crop"].to_pylist()


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        (lambda: {"crop": gs.Logit([0, 1], scale=0)}, "must be above 0"),
        (lambda: {"crop": gs.Logit([0, 0])}, "lists a value twice"),
        (lambda: {"crop": gs.Logit([0, 1], scale=1), "nap": gs.Logit([0, 1], scale=2)}, "one `scale`"),
        (lambda: {"crop": gs.Logit([0, 1]), "nap": [0], "p_crop_0": [0]}, "both called `p_crop_0`"),
    ],
)
def test_mistakes(choices, message):
    with pytest.raises(gs.InputError, match=message):
        solve(type("Wrong", (Seasons,), {"choices": lambda self: choices()})())
