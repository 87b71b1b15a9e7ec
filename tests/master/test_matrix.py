"""Every operator on every basis and horizon, in three units, traced and not, against closed forms.

The economy is Brock and Mirman's, with money in `unit`s and utility in `unit`s too.
"""

import itertools

import numpy as np
import pytest
from economies import solve

import gridsolve as gs

ALPHA, BETA, HORIZON = 0.36, 0.6, 3
K = np.linspace(0.08, 0.24, 9)
BASES = {
    "chebyshev": ({"degree": 14}, 1e-5),
    "spline": ({"level": 5}, 1e-4),
    "sparse": ({"level": 6, "basis": "cubic"}, 1e-4),
    "smolyak": ({"level": 5}, 1e-5),
}


class Economy:
    def number(self, x):
        return x if self.traced else float(x)

    def output(self, s):
        return self.unit * s.z * self.number(s.k / self.unit) ** ALPHA

    def states(self):
        return gs.Box(k=(0.06 * self.unit, 0.25 * self.unit)), gs.Markov(
            z=[0.95, 1.05], transition=[[0.8, 0.2], [0.3, 0.7]]
        )

    def controls(self, s):
        return {"c": (0, self.output(s))}

    def transition(self, s, u, shock):
        return {"k": self.output(s) - u.c}


class ByValue(Economy, gs.Bellman):
    unit, traced, beta = 1.0, True, BETA

    def reward(self, s, u):
        return self.unit * np.log(self.number(u.c / self.unit))

    def terminal(self, s):
        return self.unit * np.log(self.output(s) / self.unit)


class ByEuler(Economy, gs.Equilibrium):
    unit, traced, beta = 1.0, True, BETA

    def expectations(self, s, u, s_next, u_next):
        return {"gain": ALPHA * self.output(s_next) / s_next.k / u_next.c}

    def equations(self, s, u, E):
        return {"c": self.beta * E.gain - 1 / self.number(u.c)}


class EndingByEuler(ByEuler):
    def terminal(self, s):
        return {"c": self.output(s)}


CASES = list(itertools.product([1, 1e-8, 1e8], [True, False]))


# Untraced solves are slow, so Smolyak polynomials go without them.
DISCRETE = [(basis, *case) for basis in BASES for case in CASES if basis != "smolyak" or case[1]]


@pytest.mark.parametrize(("basis", "unit", "traced"), DISCRETE)
@pytest.mark.parametrize("horizon", [None, HORIZON])
@pytest.mark.parametrize("operator", ["bellman", "coleman"])
def test_discrete_time(operator, basis, horizon, unit, traced):
    kind = ByValue if operator == "bellman" else ByEuler if horizon is None else EndingByEuler
    settings, near = BASES[basis]
    solution = solve(kind(approximation=basis, horizon=horizon, unit=unit, traced=traced, tolerance=1e-5, **settings))
    assert bool(solution._solved.problem.untraced) != traced
    share = 1 / sum((ALPHA * BETA) ** n for n in range((horizon or 200) + 1))
    found = solution.policy(k=unit * K, z=1.05, **({"t": 0} if horizon else {}))["c"]
    np.testing.assert_allclose(found / unit, share * 1.05 * K**ALPHA, rtol=near)


class Cake(gs.HJB):
    """With a return r and log utility, c = rho a. The slopes on the faces are the closed form's."""

    unit, traced, rho = 1.0, True, 0.05
    number = Economy.number

    def states(self):
        return gs.Box(a=(self.unit, 2 * self.unit))

    def controls(self, s):
        return {"c": (0, None)}

    def reward(self, s, u):
        return self.unit * np.log(self.number(u.c / self.unit))

    def drift(self, s, u):
        return {"a": 0.04 * s.a - u.c}

    def policy(self, s, dv):
        return {"c": self.unit / self.number(dv.a)}

    def guess(self, s):
        return {"c": 0.04 * s.a}

    def boundary(self, s):
        return {"a": (self.unit / (self.rho * s.a), self.unit / (self.rho * s.a))}


@pytest.mark.parametrize(("unit", "traced"), CASES)
@pytest.mark.parametrize("grid", [{}, {"level": 8}, {"approximation": "full", "level": 8}], ids=str)
def test_continuous_time(grid, unit, traced):
    solution, a = solve(Cake(**grid, unit=unit, traced=traced)), np.linspace(1.1, 1.9, 5)
    assert bool(solution._solved.problem.untraced) != traced
    np.testing.assert_allclose(solution.policy(a=unit * a)["c"] / unit, 0.05 * a, rtol=2e-3)
