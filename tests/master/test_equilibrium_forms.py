"""Equilibrium models as they are usually written, with no numerical setting, against closed forms."""

import numpy as np
import pytest
from economies import C, Euler, K, Z, solve

import gridsolve as gs
from gridsolve.approximation import bases
from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.fitted import Grids
from gridsolve.approximation.jumps import has_jump
from gridsolve.master.operators.linearisation import linearisation
from gridsolve.modelling.tracer import trace
from gridsolve.problems.kinds import problem_of

G, P = np.array([0.982, 1.054]), np.array([[0.43, 0.57], [0.57, 0.43]])


def test_no_continuous_state():
    class MehraPrescott(gs.Equilibrium):
        def states(self):
            return gs.Markov(g=G, transition=P)

        def controls(self, s):
            return {"pd": (0, None)}

        def expectations(self, s, u, s_next, u_next):
            return {"payoff": 0.99 * s_next.g**-9 * (1 + u_next.pd)}

        def equations(self, s, u, E):
            return {"pd": u.pd == E.payoff}

    solution, prices = solve(MehraPrescott()), 0.99 * P * G**-9
    exact = np.linalg.solve(np.eye(2) - prices, prices.sum(axis=1))
    np.testing.assert_allclose(solution.policy(g=G)["pd"], exact, rtol=1e-4)
    assert solution.accuracy.met and solution.simulate(periods=4).num_rows == 4


def test_no_expectations():
    class Market(gs.Equilibrium):
        def states(self):
            return gs.Box(income=(1, 3))

        def controls(self, s):
            return {"p": (0, None)}

        def equations(self, s, u, E):
            return {"p": np.sqrt(u.p) == s.income / u.p}

    income = np.linspace(1.01, 2.99, 9)
    np.testing.assert_allclose(solve(Market()).policy(income=income)["p"], income ** (2 / 3), rtol=1e-4)


class Output(gs.Equilibrium):
    """Brock and Mirman's model with consumption as the state, which next period's saving helps to settle."""

    def states(self):
        return gs.Box(c=(0.2, 0.6))

    def shocks(self):
        return gs.Normal(e=(0, 0.05))

    def controls(self, s):
        return {"saved": (0, None)}

    def guess(self, s):
        return {"saved": 0.3 * s.c}

    def transition(self, s, u, shock, u_next):
        return {"c": np.exp(shock.e) * u.saved**0.36 - u_next.saved}

    def expectations(self, s, u, s_next, u_next):
        return {"gain": 0.36 * (s_next.c + u_next.saved) / u.saved / s_next.c}

    def equations(self, s, u, E):
        return {"saved": 1 - 0.95 * E.gain * s.c}


@pytest.mark.parametrize("grid", [{}, {"approximation": "sparse", "level": 3}], ids=str)
def test_an_implicit_transition(grid):
    solution, c, rate = solve(Output(**grid)), np.linspace(0.2, 0.6, 9), 0.36 * 0.95
    np.testing.assert_allclose(solution.policy(c=c)["saved"], rate / (1 - rate) * c, rtol=1e-4)
    path = {name: np.array(column) for name, column in solution.simulate(periods=2000).to_pydict().items()}
    shocks = np.log((path["c"] + path["saved"])[1:] / path["saved"][:-1] ** 0.36)
    assert abs(shocks.mean()) < 0.004 and shocks.std() == pytest.approx(0.05, rel=0.05)
    mean = (1 - rate) * rate ** (0.36 / 0.64) * np.exp(0.05**2 / (1 - 0.36**2) / 2)
    assert solution.distribution().means["c"] == pytest.approx(mean, rel=2e-4)
    assert Output().steady_state(c=0.3, saved=0.2).saved == pytest.approx(rate ** (1 / 0.64))


def test_the_start_with_no_guess_is_log_linear_about_the_steady_state():
    start = linearisation(problem_of(trace(Euler(), {})))
    np.testing.assert_allclose(start(K[None], (Z > 1).astype(int))[0], C, rtol=1e-4)


def test_a_multiplier_on_a_bound_where_the_slope_is_infinite():
    class Vacancies(gs.Equilibrium):
        """A job is worth J = profit + 0.5 E[J'], and tightness is max(J - 1, 0) squared."""

        def states(self):
            return gs.Box(profit=(0, 1))

        def controls(self, s):
            return {"theta": (0, None), "lam": (0, None)}

        def transition(self, s, u, shock):
            return {"profit": s.profit}

        def expectations(self, s, u, s_next, u_next):
            return {"job": 1 + np.sqrt(u_next.theta) - u_next.lam}

        def equations(self, s, u, E):
            return {"theta": 1 + np.sqrt(u.theta) - u.lam - s.profit - 0.5 * E.job, "lam": u.theta}

    profit = np.array([0.1, 0.3, 0.7, 0.95])
    policy = solve(Vacancies()).policy(profit=profit)
    np.testing.assert_allclose(policy["theta"], np.maximum(2 * profit - 1, 0) ** 2, atol=1e-4)
    np.testing.assert_allclose(policy["lam"], np.maximum(1 - 2 * profit, 0), atol=1e-4)


def test_recursive_utility_whose_exponential_would_overflow():
    class Fearful(gs.Equilibrium):
        def states(self):
            return gs.Box(x=(-20, -19))

        def shocks(self):
            return gs.Normal(e=(0, 0.001))

        def controls(self, s):
            return {"v": (None, None)}

        def guess(self, s):
            return {"v": 0.0}

        def transition(self, s, u, shock):
            return {"x": s.x + shock.e}

        def expectations(self, s, u, s_next, u_next):
            return {"utility": np.exp(-50 * u_next.v)}

        def equations(self, s, u, E):
            return {"v": u.v == s.x - 0.5 * np.log(E.utility) / 50}

    np.testing.assert_allclose(solve(Fearful()).policy(x=[-19.5])["v"], -39 - 50 * 0.002**2 / 2, atol=2e-3)


def test_a_node_waits_for_a_later_iteration():
    class Late(gs.Equilibrium):
        """Under the guess, there is no solution below x = 1.5."""

        level = 3

        def states(self):
            return gs.Box(x=(1, 2))

        def controls(self, s):
            return {"p": (None, None)}

        def guess(self, s):
            return {"p": 0.01}

        def transition(self, s, u, shock):
            return {"x": 2.0}

        def expectations(self, s, u, s_next, u_next):
            return {"p": u_next.p}

        def equations(self, s, u, E):
            return {"p": np.exp(u.p) - (s.x - 1.6 + 2 * np.tanh(E.p) ** 2 + 1.0 * (s.x > 1.9))}

    top, x = 1.0, np.array([1.0, 1.25, 1.5])
    for _ in range(100):
        top = np.log(1.4 + 2 * np.tanh(top) ** 2)
    np.testing.assert_allclose(solve(Late()).policy(x=x)["p"], np.log(x - 1.6 + 2 * np.tanh(top) ** 2), atol=1e-6)


def test_a_root_beyond_a_pole_is_not_taken():
    class TwoRoots(gs.Equilibrium):
        """Newton's first step from the guess crosses c = 0, beyond which -1 / sqrt(x) is a root too."""

        def states(self):
            return gs.Box(x=(1, 2))

        def controls(self, s):
            return {"c": (None, None)}

        def guess(self, s):
            return {"c": 1.85 / np.sqrt(s.x)}

        def equations(self, s, u, E):
            return {"c": s.x - u.c**-2}

    np.testing.assert_allclose(solve(TwoRoots()).policy(x=[1, 1.44])["c"], [1, 1 / 1.2], rtol=1e-4)


@pytest.mark.parametrize(
    ("policy", "jumps"),
    [(lambda x: np.tanh(300 * (x - 0.4)), True), (lambda x: np.tanh(20 * (x - 0.4)), False), (np.reciprocal, False)],
    ids=["a jump", "a steep stretch", "a pole"],
)
def test_only_a_jump_excuses_points(policy, jumps):
    box = np.array([[1e-3, 1.0]])
    basis = bases.regular(box, GridSettings("spline", level=10))
    assert has_jump(Grids([basis]).fit(policy(basis.points)), box, np.zeros(1)) is jumps
