"""HJB models from textbooks, with no numerical setting, against closed forms and independent solutions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from regulator import Regulator
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import gridsolve as gs

TARGET = 1e-3


def solve(model, **options):
    with ThreadPoolExecutor(1) as here:
        return gs.solve(model, backend=here, progress=False, **options)


def assert_met(solution, found, right):
    """A run that claims its target is within twice that."""
    assert solution.accuracy.met
    np.testing.assert_allclose(found, right, rtol=2 * solution.accuracy.target)


class Ramsey(gs.HJB):
    """Where risk aversion equals capital's share, c = ((rho + delta) / alpha - delta) k."""

    rho, alpha, delta = 0.05, 0.4, 0.05

    def states(self):
        return gs.Box(k=(0.01, 30))

    def controls(self, s):
        return {"c": (0, None)}

    def reward(self, s, u):
        return u.c ** (1 - self.alpha) / (1 - self.alpha)

    def drift(self, s, u):
        return {"k": s.k**self.alpha - self.delta * s.k - u.c}

    def policy(self, s, dv):
        return {"c": dv.k ** (-1 / self.alpha)}


K = np.geomspace(0.01, 30, 300)


@pytest.mark.parametrize(
    ("settings", "accuracy"), [({}, None), ({}, 1e-5), ({"level": 5}, TARGET), ({"approximation": "full"}, None)]
)
def test_growth_meets_its_target(settings, accuracy):
    solution = solve(Ramsey(**settings), accuracy=accuracy)
    assert_met(solution, solution.policy(k=K)["c"], 0.2 * K)


class Saver(gs.HJB):
    """With no risk and r = 0, wealth runs out in a time T, and c = y exp(rho T)."""

    rho, y = 0.05, 1.0

    def states(self):
        return gs.Box(a=(0, 500))

    def controls(self, s):
        return {"c": (0, None)}

    def reward(self, s, u):
        return np.log(u.c)

    def drift(self, s, u):
        return {"a": self.y - u.c}

    def policy(self, s, dv):
        return {"c": 1 / dv.a}


def test_the_grid_crowds_toward_a_borrowing_limit():
    c = 1 + np.geomspace(1e-3, 25, 200)
    solution = solve(Saver())
    assert_met(solution, solution.policy(a=(c - 1 - np.log(c)) / 0.05)["c"], c)
    assert solution._ledger.points < 1100


def regulator_error(solution, size):
    x = np.random.default_rng(0).uniform(0.5, 1.5, (2000, size))
    return np.abs(solution.policy(x=x)["u"] / -(x @ Regulator(size=size).P) - 1).max()


def test_two_dimensions_meet_the_target():
    solution = solve(Regulator())
    assert solution.accuracy.met and regulator_error(solution, 2) < 2 * TARGET


@pytest.mark.parametrize(
    "settings", [{"size": 1, "level": 6}, {"level": 4}, {"level": 8}, {"approximation": "full", "level": 7}], ids=str
)
def test_the_estimate_on_a_given_grid_is_near_the_error(settings):
    solution = solve(Regulator(**settings))
    assert 1 / 2 < solution.accuracy.estimate / regulator_error(solution, settings.get("size", 2)) < 10


def test_a_start_from_another_solution_does_not_hide_the_error():
    warm = solve(Regulator(level=8), start_from=solve(Regulator(level=8)))
    assert 1 / 2 < warm.accuracy.estimate / regulator_error(warm, 2) < 2


class Skiba(Ramsey):
    """Skiba (1978), calibrated as in Moll's HJB_NGM_skiba.m. Saving jumps near k = 2.3."""

    def states(self):
        return gs.Box(k=(0.0043, 5.61))

    def reward(self, s, u):
        return -1 / u.c

    def drift(self, s, u):
        return {"k": gs.maximum(0.4 * s.k**0.3, 0.6 * gs.maximum(s.k - 2, 0) ** 0.3) - 0.05 * s.k - u.c}

    def policy(self, s, dv):
        return {"c": dv.k**-0.5}


@pytest.mark.parametrize("settings", [{}, {"level": 11}], ids=str)
def test_a_poverty_trap_has_no_false_threshold(settings):
    """The right values are from independent upwind differences on two stretched grids, extrapolated."""
    found = solve(Skiba(**settings)).policy(k=[1.3, 2.2, 2.7, 4.3])["c"]
    np.testing.assert_allclose(found, [0.3679481, 0.468883, 0.3093514, 0.5542213], rtol=2e-3)


class Bequest(Saver):
    """With log utility, v = A(t) log a + B(t), and c = a / A(t), whatever the interest rate does over time."""

    horizon = 10.5

    def states(self):
        return gs.Box(a=(1, 10))

    def drift(self, s, u):
        return {"a": 0.01 * s.t * s.a - u.c}

    def terminal(self, s):
        return 2 * np.log(s.a)

    def weight(self, t):
        return 1 / self.rho + (2 - 1 / self.rho) * np.exp(-self.rho * (self.horizon - t))

    def boundary(self, s):
        return {"a": (self.weight(s.t) / s.a, self.weight(s.t) / s.a)}


def test_a_horizon_with_a_bequest_and_a_rate_that_moves():
    model, solution = Bequest(), solve(Bequest(), accuracy=3e-3)
    a, t = np.random.default_rng(0).uniform([1, 0], [10, 10.5], (500, 2)).T
    assert_met(solution, solution.policy(a=a, t=t)["c"], a / model.weight(t))

    def change(t, B):
        return 0.05 * B + np.log(model.weight(t)) + 1 - 0.01 * t * model.weight(t)

    level = solve_ivp(change, (10.5, 0), [0.0], rtol=1e-9).y[0, -1]
    assert solution.value(a=3, t=0) == pytest.approx(model.weight(0) * np.log(3) + level, abs=5e-3)
    assert solution.value(a=3, t=10.5) == pytest.approx(2 * np.log(3), rel=1e-3)


def test_a_horizon_on_a_given_grid():
    solution, a = solve(Bequest(level=6)), np.linspace(1, 10, 50)
    error = np.abs(solution.policy(a=a, t=10.4)["c"] * Bequest().weight(10.4) / a - 1).max()
    assert 1 / 2 < solution.accuracy.estimate / error < 10 and error < 0.1


class Put(gs.OptimalStopping):
    rho, sigma = 0.06, 0.3

    def states(self):
        return gs.Box(x=(0.2, 4))

    def drift(self, s, u):
        return {"x": self.rho * s.x}

    def volatility(self, s, u):
        return {"x": self.sigma * s.x}

    def payoff(self, s):
        return gs.maximum(1 - s.x, 0)


def test_a_perpetual_put():
    power, threshold = -4 / 3, 4 / 7

    class Perpetual(Put):
        def boundary(self, s):
            return {"x": (None, power * (1 - threshold) * (s.x / threshold) ** power / s.x)}

    solution, x = solve(Perpetual()), np.linspace(0.2, 4, 200)
    assert_met(
        solution, solution.value(x=x), np.where(x < threshold, 1 - x, (1 - threshold) * (x / threshold) ** power)
    )
    assert solution.policy(x=[0.998 * threshold, 1.002 * threshold])["stop"].tolist() == [1, 0]
    path = solution.simulate(40, paths=20, start={"x": 0.6}).to_pydict()
    stopped = np.reshape(path["stop"], (20, 40))
    assert stopped.any() and (np.diff(stopped) >= 0).all()


def test_an_american_put_agrees_with_a_binomial_tree():
    class American(Put):
        horizon = 1

    steps = 2000
    up = np.exp(0.3 / np.sqrt(steps))
    chance, value = (np.exp(0.06 / steps) - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
    for n in range(steps, -1, -1):
        waiting = np.exp(-0.06 / steps) * (chance * value[1:] + (1 - chance) * value[:-1])
        value = np.maximum(waiting, 1 - up ** np.arange(-n, n + 1, 2.0))
    solution = solve(American(), budget=0.02)
    assert solution.value(x=1, t=0) == pytest.approx(value[0], rel=2e-3)


class Searcher(gs.HJB):
    """The unemployed choose the rate at which they find a job. The wage x never changes."""

    rho, benefit, loss = 0.05, 0.4, 0.1

    def states(self):
        return gs.Box(x=(0.5, 2)), gs.Markov(job=[0, 1])

    def controls(self, s):
        return {"effort": (0, None)}

    def reward(self, s, u):
        return gs.where(s.job == 1, s.x, self.benefit) - u.effort**2

    def drift(self, s, u):
        return {"x": 0}

    def rates(self, s, u):
        return {"job": [self.loss / s.x, u.effort]}

    def policy(self, s, dv):
        return {"effort": dv.job[1] / 2}


def test_jump_rates_that_depend_on_a_state_and_a_control():
    solution, x = solve(Searcher()), np.linspace(0.5, 2, 30)
    leaving = 0.05 + 0.1 / x
    effort = np.sqrt(leaving**2 + x - 0.4) - leaving  # The gain of a job, 2 e, solves leaving 2 e + e² = x - b.
    assert_met(solution, solution.policy(x=x, job=0)["effort"], effort)
    jobs = np.reshape(solution.simulate(60, paths=300, start={"x": 0.5})["job"].to_numpy(), (300, 60))
    assert jobs[:, 20:].mean() == pytest.approx(effort[0] / (effort[0] + 0.2), abs=0.04)


class Uzawa(Ramsey):
    """Utility is -1, and the discount rate rises with consumption (Uzawa 1968, Epstein and Hynes 1983)."""

    def states(self):
        return gs.Box(k=(1, 30))

    def reward(self, s, u):
        return -1

    def discount(self, s, u):
        return 0.05 * np.sqrt(u.c)

    def policy(self, s, dv, d2v, v):
        return {"c": (0.025 * v / dv.k) ** 2}


def test_a_discount_rate_that_depends_on_a_control():
    k = brentq(lambda k: 0.4 * k**-0.6 - 0.05 - 0.05 * np.sqrt(k**0.4 - 0.05 * k), 1, 30)
    solution, c = solve(Uzawa()), k**0.4 - 0.05 * k
    assert_met(solution, np.array([solution.policy(k=k)["c"], solution.value(k=k)]), [c, -20 / np.sqrt(c)])


class EpsteinZin(gs.HJB):
    """Merton's problem with Duffie and Epstein's aggregator, and risk aversion of 3. The value is -(b w)^-2 / 2."""

    beta, psi, r, premium, sigma = 0.04, 1.5, 0.02, 0.04, 0.2

    @property
    def m(self):
        return self.psi * self.beta + (1 - self.psi) * (self.r + self.premium**2 / (6 * self.sigma**2))

    def states(self):
        return gs.Box(w=(1, 10))

    def controls(self, s):
        return {"c": (0, None), "share": (0, 2)}

    def discount(self, s):
        return 0

    def reward(self, s, u, v):
        power = 1 - 1 / self.psi
        return -2 * self.beta * v / power * ((u.c * np.sqrt(-2 * v)) ** power - 1)

    def drift(self, s, u):
        return {"w": (self.r + u.share * self.premium) * s.w - u.c}

    def volatility(self, s, u):
        return {"w": u.share * self.sigma * s.w}

    def policy(self, s, dv, d2v, v):
        c = (self.beta * (-2 * v) ** (1.5 - 0.5 / self.psi) / dv.w) ** self.psi
        return {"c": c, "share": -self.premium * dv.w / (self.sigma**2 * s.w * d2v.w)}

    def boundary(self, s):
        b = (self.m / self.beta**self.psi) ** (1 / (1 - self.psi))
        return {"w": (1 / (b**2 * s.w**3), 1 / (b**2 * s.w**3))}


def test_recursive_utility():
    solution, w = solve(EpsteinZin()), np.linspace(1, 10, 50)
    assert_met(solution, np.array([*solution.policy(w=w).values()]), [EpsteinZin().m * w, w**0 / 3])


class Dividends(gs.OptimalStopping):
    """Dividends at a bounded rate from cash that diffuses (Jeanblanc and Shiryaev 1995). The firm dies at 0."""

    rho = 0.1

    def states(self):
        return gs.Box(cash=(0, 12))

    def controls(self, s):
        return {"paid": (0, 1)}

    def reward(self, s, u):
        return gs.where(s.cash > 0, u.paid, -1e9)

    def drift(self, s, u):
        return {"cash": 0.5 - u.paid}

    def volatility(self, s, u):
        return {"cash": 1}

    def policy(self, s, dv):
        return {"paid": gs.where(dv.cash < 1, 1, 0)}

    def payoff(self, s):
        return 0

    def boundary(self, s):
        return {"cash": (None, np.exp(DOWN * (s.cash - BARRIER)))}


ROOTS, DOWN = np.roots([0.5, 0.5, -0.1]), np.roots([0.5, -0.5, -0.1]).min()
(BARRIER,) = fsolve(lambda b: np.diff(np.exp(ROOTS * b)) / np.diff(ROOTS * np.exp(ROOTS * b)) - 10 - 1 / DOWN, 1)


def test_a_bang_bang_control_with_stopping():
    solution, cash = solve(Dividends()), np.linspace(BARRIER, 12, 20)
    assert_met(solution, solution.value(cash=cash), 10 + np.exp(DOWN * (cash - BARRIER)) / DOWN)
    assert solution.policy(cash=[0.98 * BARRIER, 1.02 * BARRIER])["paid"] == pytest.approx([0, 1])


class Consol(gs.HJB):
    """A perpetual bond under Vasicek's short rate, which is often below 0."""

    mean = 0.03

    def states(self):
        return gs.Box(r=(-0.2, 0.3))

    def reward(self, s, u):
        return 1

    def drift(self, s, u):
        return {"r": 0.3 * (self.mean - s.r)}

    def volatility(self, s, u):
        return {"r": 0.02}

    def discount(self, s):
        return s.r


def test_a_discount_rate_that_is_below_zero_in_places():
    solution, r, t = solve(Consol()), np.linspace(-0.1, 0.2, 13), np.linspace(0, 1000, 40001)[:, None]
    B = (1 - np.exp(-0.3 * t)) / 0.3
    bonds = np.exp((0.03 - 0.02**2 / 0.18) * (B - t) - 0.02**2 * B**2 / 1.2 - B * r)
    assert_met(solution, solution.value(r=r), np.trapezoid(bonds, t, axis=0))
    with pytest.raises(gs.SolveError, match="value is not finite"):
        solve(Consol(mean=0.001))


def test_a_value_that_spans_hundreds_of_powers_of_ten_is_refused():
    class Huge(Consol):
        def reward(self, s, u):
            return np.exp(-2000 * s.r)

        def volatility(self, s, u):
            return {"r": 0.001}

        def drift(self, s, u):
            return {"r": 1e-4}

        def discount(self, s):
            return 1

    with pytest.raises(gs.SolveError, match="powers of ten"):
        solve(Huge())


def test_a_new_calibration_needs_no_new_kernels():
    first, second = (solve(Ramsey(delta=delta))._solved.evaluator.hamiltonian for delta in (0.06, 0.07))
    assert first._kernels is second._kernels


def test_helpers_with_the_names_of_optional_methods_are_left_alone():
    class Mine(Ramsey):
        terminal, rates, payoff = 0.0, 1.0, 1.0

        def horizon(self):
            return self.terminal + self.rates * self.payoff

        def reward(self, s, u):
            return super().reward(s, u) + self.horizon()

    solution = solve(Mine())
    assert_met(solution, solution.policy(k=K)["c"], 0.2 * K)
