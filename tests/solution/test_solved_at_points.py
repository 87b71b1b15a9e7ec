"""With a limit on interactions and a bound that binds, a policy comes from today's equations at the point itself."""

import numpy as np
import pytest
from economies import Euler, K, Saver, Z, saver_by_endogenous_grid, solve

from gridsolve.models import IRBC

ASSETS = np.linspace(0, 2.5, 101)


@pytest.fixture(scope="module")
def saver():
    return solve(Saver(approximation="sparse-1"))


def test_it_is_nearer_the_truth_beside_a_kink_than_the_interpolant_on_the_same_grid(saver):
    right = saver_by_endogenous_grid(ASSETS)[0]
    solved, interpolated = (np.abs(s.policy(a=ASSETS, y=0.5)["saved"] - right).max() for s in (saver, solve(Saver())))
    assert solved < 0.7 * interpolated


def test_a_check_takes_that_policy_for_next_period_too(saver):
    found = saver.check(points=200)["uniform"]
    a, y = found["worst"]["a"], found["worst"]["y"]
    saved, incomes = float(saver.policy(a=a, y=y)["saved"]), np.array([0.5, 1.5])
    later = 1.02 * saved + incomes - saver.policy(a=saved, y=incomes, extrapolate=True)["saved"]
    residual = 1 / (1.02 * a + y - saved) - 0.9 * 1.02 * np.dot([0.7, 0.3] if y < 1 else [0.4, 0.6], 1 / later)
    assert 1e-4 < 10 ** found["max"] == pytest.approx(abs(min(residual, saved)), rel=1e-5)


def test_with_a_horizon_the_last_period_is_exact():
    class Finite(Saver):
        def terminal(self, s):
            return {"saved": 0}

    saved = solve(Finite(approximation="sparse-1", horizon=2, level=2)).policy(a=ASSETS, y=1.5, t=1)["saved"]
    gap = 1 / (1.02 * ASSETS + 1.5 - saved) - 0.9 * 1.02 * (0.4 / (1.02 * saved + 0.5) + 0.6 / (1.02 * saved + 1.5))
    np.testing.assert_allclose(np.minimum(gap, saved), 0, atol=1e-9)


def test_where_no_bound_binds_it_is_the_interpolant():
    limited, whole = (
        solve(Euler(approximation=name, level=4)).policy(k=K, z=Z)["c"] for name in ("sparse-1", "sparse")
    )
    np.testing.assert_array_equal(limited, whole)


def test_the_error_of_irreversible_investment_is_that_of_the_policy_which_a_user_gets():
    """Brumm and Scheidegger's measure, written out for three countries and the eight outcomes of the monomial rule."""
    model = IRBC(countries=3, irreversible=True, approximation="sparse-1", tolerance=1e-3)
    solution = solve(model)
    found = solution.check(points=100)["uniform"]
    k, z = (np.array([found["worst"][f"{name}{country}"] for country in (1, 2, 3)]) for name in "kz")
    now, e = solution.policy(k=k, z=z), 0.02 * np.vstack([np.eye(4), -np.eye(4)])
    kp, z_next = now["kp"], 0.95 * z + e[:, :3] + e[:, 3:]
    later = solution.policy(k=np.tile(kp, (8, 1)), z=z_next, extrapolate=True)
    growth, product = later["kp"] / kp - 1, np.exp(z_next) * model.A * 0.36 * kp**-0.64
    payoff = later["lam"][:, None] * (product + 0.99 + 0.25 * growth * (growth + 2)) - 0.99 * later["mu"]
    euler, shortfall = 0.99 * payoff.mean(axis=0) / (now["lam"] * (1 + 0.5 * (kp / k - 1))) - 1, 1 - kp / (0.99 * k)
    errors = np.maximum(np.maximum(euler, shortfall), np.minimum(-euler, -shortfall))
    assert 10 ** found["max"] == pytest.approx(np.abs(errors).max(), rel=1e-4) and found["mean"] < -2.8
