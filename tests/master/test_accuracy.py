"""Bellman models as a user writes them, with no numerical settings, against closed forms and independent solvers."""

import numpy as np
import pytest
from economies import solve
from scipy.optimize import brentq
from scipy.signal import fftconvolve

import gridsolve as gs
from gridsolve.master.accuracy import plans
from gridsolve.models import BrockMirman


def assert_is_right(solution, found, true):
    assert solution.accuracy.met
    np.testing.assert_allclose(found, true, rtol=solution.accuracy.target)


class Investor(gs.Bellman):
    """Samuelson (1969). The box starts at a pole, and early policies are worth minus infinity."""

    beta = 0.95

    def states(self):
        return gs.Box(w=(0, 10))

    def shocks(self):
        return gs.Normal(e=(0.05, 0.15))

    def controls(self, s):
        return {"c": (0, s.w), "share": (0, 1)}

    def reward(self, s, u):
        return -0.5 / u.c**2

    def transition(self, s, u, shock):
        return {"w": (s.w - u.c) * (1.02 + u.share * (np.exp(shock.e) - 1.02))}


def test_a_box_from_zero_wealth_gives_the_closed_form_and_no_bubble():
    x, weights = np.polynomial.hermite_e.hermegauss(60)
    excess, weights = np.exp(0.05 + 0.15 * x) - 1.02, weights / weights.sum()
    share = brentq(lambda share: weights @ (excess / (1.02 + share * excess) ** 3), 0, 1)
    propensity = 1 - (0.95 * weights @ (1.02 + share * excess) ** -2) ** (1 / 3)
    solution, w = solve(Investor()), np.geomspace(0.01, 10, 7)
    assert_is_right(solution, solution.policy(w=w)["c"], propensity * w)
    assert_is_right(solution, solution.policy(w=w)["share"], share)


class Precautionary(gs.Bellman):
    """Caballero (1990). Wealth drifts down for ever, so every path leaves the box."""

    beta = 0.96

    def states(self):
        return gs.Box(m=(-5, 20))

    def shocks(self):
        return gs.Normal(y=(1, 0.3))

    def controls(self, s):
        return {"c": (None, None)}

    def reward(self, s, u):
        return -np.exp(-2 * u.c) / 2

    def transition(self, s, u, shock):
        return {"m": 1.03 * (s.m - u.c) + shock.y}

    def terminal(self, s):
        return -np.exp(-0.06 * s.m)


def test_the_domain_widens_until_extrapolation_does_not_matter():
    solution, m, annuity = solve(Precautionary()), np.linspace(-5, 20, 11), 0.03 / 1.03
    true = annuity * m + 1 / 1.03 - (np.log(0.96 * 1.03) + (0.6 * annuity) ** 2 / 2) / 0.06
    assert_is_right(solution, solution.policy(m=m)["c"], true)


class Cake(gs.Bellman):
    beta = 0.96

    def states(self):
        return gs.Box(x=(1e-3, 2.5))

    def controls(self, s):
        return {"c": (0, s.x)}

    def reward(self, s, u):
        return -2 / np.sqrt(u.c)

    def transition(self, s, u, shock):
        return {"x": s.x - u.c}


def test_states_that_leave_only_from_beside_a_face_are_seen():
    solution, x = solve(Cake(), accuracy=1e-5), np.geomspace(0.01, 2.5, 9)
    assert_is_right(solution, solution.policy(x=x)["c"], (1 - 0.96 ** (2 / 3)) * x)


class Put(gs.Bellman):
    horizon = 3

    def states(self):
        return gs.Box(p=(20, 60))

    def shocks(self):
        return gs.Normal(e=(0.01, 0.1))

    def choices(self):
        return {"exercise": [0, 1]}

    def reward(self, s, u):
        return u.exercise * (40 - s.p)

    def discount(self, s, u):
        return 0.985 * (1 - u.exercise)

    def transition(self, s, u, shock):
        return {"p": s.p * np.exp(shock.e)}

    def terminal(self, s):
        return np.maximum(40 - s.p, 0)


def test_an_open_quadrature_rule_is_raised_until_it_can_integrate_a_kink():
    logs, step = np.linspace(np.log(4), np.log(400), 20001, retstep=True)
    density = np.exp(-(((step * np.arange(-4000, 4001) + 0.01) / 0.1) ** 2) / 2)
    value = np.maximum(40 - np.exp(logs), 0)
    for _ in range(3):
        expected = fftconvolve(np.pad(value, 4000, "edge"), density / density.sum(), "valid")
        value = np.maximum(0.985 * expected, 40 - np.exp(logs))
    solution, p = solve(Put()), np.linspace(20, 50, 13)
    assert_is_right(solution, solution.value(p=p, t=0), np.interp(np.log(p), logs, value))


class Household(gs.Bellman):
    """Aiyagari (1994), at the calibration of QuantEcon's lecture on it."""

    beta = 0.96

    def states(self):
        return gs.Box(a=(0, 12.5)), gs.Markov(z=[0.1, 1.0], transition=[[0.9, 0.1], [0.1, 0.9]])

    def controls(self, s):
        return {"saved": (0, np.minimum(s.z + 1.01 * s.a, 12.5))}

    def reward(self, s, u):
        return np.log(s.z + 1.01 * s.a - u.saved)

    def transition(self, s, u, shock):
        return {"a": u.saved}


def test_a_borrowing_limit():
    """The right values are from 6,000 endogenous grid points."""
    solution, a, z = solve(Household()), np.array([0, 0.03, 0.5, 3, 0, 3, 12]), np.array([0.1] * 4 + [1] * 3)
    true = [0.1, 0.121691867, 0.228156208, 0.50646781, 0.511595084, 0.795825196, 1.3625784]
    assert solution.accuracy.met
    np.testing.assert_allclose(z + 1.01 * a - solution.policy(a=a, z=z)["saved"], true, rtol=2e-3)


@pytest.mark.parametrize("settings", [{"degree": 4}, {"degree": 8}, {"approximation": "spline", "level": 3}])
def test_on_a_given_grid_the_estimate_is_near_the_true_error(settings):
    solution, k = solve(BrockMirman(**settings)), np.linspace(0.05, 0.5, 400)
    error = np.abs(solution.policy(k=k, z=1.1)["c"] / ((1 - 0.36 * 0.95) * 1.1 * k**0.36) - 1).max()
    assert error / 2 < solution.accuracy.estimate < 10 * error
    assert solution.accuracy.met == (error < 1e-3)


def test_a_run_that_used_its_budget_says_so_and_goes_on_with_more(tmp_path):
    with pytest.raises(gs.SolveError, match="is beyond the budget"):
        solve(Household(), out=tmp_path, accuracy=1e-4, budget=1e8 / plans.BUDGET)
    assert not gs.load(tmp_path).accuracy.met
    assert gs.resume(tmp_path, workers=1, budget=1, progress=False).accuracy.met


class Fenced(gs.Bellman):
    """Next period's state passes 1, beyond which the reward is NaN."""

    beta = 0.5

    def states(self):
        return gs.Box(x=(0, 1))

    def controls(self, s):
        return {"v": (0, 1)}

    def reward(self, s, u):
        return (1 - s.x) ** 2.5 + s.x - u.v**2

    def transition(self, s, u, shock):
        return {"x": 0.9 * s.x + 0.1 + 0.1 * u.v}


def test_extrapolation_that_no_wider_domain_can_check_is_pointed_out():
    (note,) = solve(Fenced()).notes
    assert "`x` above 1" in note and "could not be solved on a wider range" in note


class Ponzi(gs.Bellman):
    beta = 0.95

    def states(self):
        return gs.Box(a=(0, 20))

    def controls(self, s):
        return {"c": (0, None)}

    def reward(self, s, u):
        return -1 / u.c

    def transition(self, s, u, shock):
        return {"a": 1.03 * s.a + 1 - u.c}


@pytest.mark.parametrize("settings", [{}, {"approximation": "spline", "level": 4}], ids=["automatic", "given"])
def test_borrowing_without_limit_is_not_reported_as_accurate(settings):
    with pytest.warns(gs.AccuracyWarning, match="`a` goes as far as -.*borrowing limit"):
        assert not gs.solve(Ponzi(**settings), workers=1, progress=False).accuracy.met


class Orchard(gs.Bellman):
    """The best harvest is 1.25 k, so the value is 1.25 k / (1 - beta growth) if that is positive, and else infinite."""

    beta, growth = 0.95, 1.05

    def states(self):
        return gs.Box(k=(1, 10))

    def controls(self, s):
        return {"effort": (0, 1)}

    def reward(self, s, u):
        return s.k * (1 + u.effort - u.effort**2)

    def transition(self, s, u, shock):
        return {"k": self.growth * s.k}


@pytest.mark.parametrize("settings", [{}, {"degree": 4}], ids=["automatic", "given"])
def test_rewards_that_outgrow_discounting_are_not_reported_as_accurate(settings):
    assert solve(Orchard(**settings)).value(k=2) == pytest.approx(2.5 / (1 - 0.95 * 1.05), rel=1e-3)
    with pytest.warns(gs.AccuracyWarning, match="value is negative .* reward is positive.* no finite sum"):
        assert not gs.solve(Orchard(growth=1.06, **settings), workers=1, progress=False).accuracy.met


def test_a_policy_keeps_its_bounds_on_a_pole():
    w = np.array([0, 1e-9])
    assert np.all(solve(Investor()).policy(w=w)["c"] <= w)
