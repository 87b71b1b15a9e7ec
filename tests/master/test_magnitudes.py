"""Models in odd units, and values that span many orders of magnitude."""

import numpy as np
import pytest
from economies import C, Euler, K, Z, solve

import gridsolve as gs
from gridsolve.approximation.sizes import local_change, rounding_note
from gridsolve.models import BrockMirman

STEADY = (0.3 / 0.1) ** (1 / 0.7)


class Ramsey(gs.HJB):
    """At the steady state, 0.3 k^-0.7 = rho + 0.05, whatever gamma is."""

    rho, gamma, low = 0.05, 2.0, 0.1

    def states(self):
        return gs.Box(k=(self.low, 10))

    def controls(self, s):
        return {"c": (0, None)}

    def reward(self, s, u):
        return u.c ** (1 - self.gamma) / (1 - self.gamma)

    def drift(self, s, u):
        return {"k": s.k**0.3 - 0.05 * s.k - u.c}

    def policy(self, s, dv):
        return {"c": dv.k ** (-1 / self.gamma)}


@pytest.mark.parametrize("level", [4, 6])
def test_a_plunge_at_a_bound_does_not_end_the_steps_early(level):
    """Capital never falls toward the bound, so the rest of the solution cannot depend on it."""
    steep, mild = (solve(Ramsey(gamma=4, low=low, level=level)) for low in (1e-9, 1e-3))
    k = [1, 2, 5, 9]
    np.testing.assert_allclose(steep.value(k=k), mild.value(k=k), rtol=1e-3)
    np.testing.assert_allclose(steep.policy(k=k)["c"], mild.policy(k=k)["c"], rtol=1e-3)


@pytest.mark.parametrize(("gamma", "low", "level"), [(2, 1, 5), (3, 1, 6), (8, 0.1, 6)])
def test_a_value_that_long_steps_would_dent(gamma, low, level):
    c, solution = STEADY**0.3 - 0.05 * STEADY, solve(Ramsey(gamma=gamma, low=low, level=level))
    assert solution.policy(k=STEADY)["c"] == pytest.approx(c, rel=0.02)
    assert solution.value(k=STEADY) == pytest.approx(c ** (1 - gamma) / (1 - gamma) / 0.05, rel=0.02)


def test_a_value_that_is_infinite_at_a_bound_is_never_passed_over():
    for level in (4, 6, 8):
        try:
            said = " ".join(solve(Ramsey(low=0, level=level))._ledger.notes)
        except gs.SolveError as error:
            said = str(error)
        assert "move that bound inward" in said


class Household(gs.HJB):
    rho, gamma, unit, level = 0.05, 2.0, 1.0, 6
    controls, reward = Ramsey.controls, Ramsey.reward

    def states(self):
        return gs.Box(a=(0, 3 * self.unit)), gs.Markov(y=[0.5, 1.5], rates=[[0, 0.3], [0.4, 0]])

    def drift(self, s, u):
        return {"a": self.unit * s.y + 0.02 * s.a - u.c}

    def policy(self, s, dv):
        return {"c": dv.a ** (-1 / self.gamma)}


@pytest.mark.parametrize("gamma", [0.5, 3, 10])
def test_an_hjb_policy_does_not_depend_on_the_unit(gamma):
    a = np.linspace(0, 3, 7)
    first, *others = (
        solve(Household(gamma=gamma, unit=unit)).policy(a=unit * a, y=0.5)["c"] / unit for unit in (1, 1e-3, 2e4)
    )
    assert first[0] == pytest.approx(0.5)
    np.testing.assert_allclose(others, [first, first], rtol=1e-5)


@pytest.mark.parametrize("gamma", [0.25, 0.5, 2])
def test_an_hjb_policy_does_not_depend_on_the_sign_of_the_state(gamma):
    class Debtor(Household):
        def states(self):
            return gs.Box(d=(-3, 0)), super().states()[1]

        def drift(self, s, u):
            return {"d": u.c - s.y + 0.02 * s.d}

        def policy(self, s, dv):
            return {"c": (-dv.d) ** (-1 / self.gamma)}

    a = np.linspace(0, 3, 7)
    mirrored = solve(Debtor(gamma=gamma)).policy(d=-a, y=1.5)["c"]
    np.testing.assert_allclose(mirrored, solve(Household(gamma=gamma)).policy(a=a, y=1.5)["c"], rtol=1e-5)


class Plunge(gs.Bellman):
    """Nothing moves, so v = reward / (1 - beta) at each node. The first node's value is there after one step."""

    beta, depth, howard, approximation = 0.9, 1e8, False, "sparse"

    def states(self):
        return gs.Box(x=(0, 1))

    def controls(self, s):
        return {"c": (0, 2)}

    def reward(self, s, u):
        return gs.where(s.x == 0, -self.depth, 1) - (u.c - 1) ** 2

    def transition(self, s, u, shock):
        return {"x": gs.maximum(s.x, 0.5)}


def test_value_iteration_converges_where_the_value_is_small_too():
    solution = solve(Plunge())
    assert solution.value(x=0.75) == pytest.approx(10, rel=1e-4) and not solution._ledger.notes


def test_value_iteration_tells_of_a_value_lost_in_rounding():
    assert "lost in rounding" in solve(Plunge(depth=1e12, horizon=2))._ledger.notes[0]


@pytest.mark.parametrize("constant", [0, 1e4, 1e5, 1e7])
def test_a_constant_in_the_reward_changes_no_policy_in_silence(constant):
    class Shifted(BrockMirman):
        def reward(self, s, u):
            return np.log(u.c) + constant

    solution, k = solve(Shifted(approximation="sparse", basis="cubic")), np.linspace(0.06, 0.49, 17)
    exact = np.allclose(solution.policy(k=k, z=1.1)["c"], (1 - 0.36 * 0.95) * 1.1 * k**0.36, rtol=1e-4)
    assert exact != any("large constant" in note for note in solution._ledger.notes)


def test_a_value_that_is_0_on_part_of_the_box_is_no_trouble():
    values = np.maximum(np.linspace(-9, 1, 101), 0)
    assert local_change(np.full(101, 1e-15), values) <= 0
    assert rounding_note(values + 1e-16) == rounding_note(-values) == ""


class Worker(gs.Bellman):
    """Money is in `unit`s, and hours are not. Its search starts on a bound."""

    beta, unit = 0.9, 1.0

    def states(self):
        return gs.Box(a=(0, 3 * self.unit)), gs.Markov(w=[0.5, 1.5], transition=[[0.7, 0.3], [0.4, 0.6]])

    def controls(self, s):
        return {"saved": (0, 3 * self.unit), "hours": (0, None)}

    def guess(self, s):
        return {"saved": 0}

    def reward(self, s, u):
        return np.log((1.02 * s.a - u.saved) / self.unit + s.w * u.hours) - u.hours**2 / 2

    def transition(self, s, u, shock):
        return {"a": u.saved}


class Spender(Worker):
    """The same household, whose hours move the state."""

    def controls(self, s):
        return {"c": (0, None), "hours": (0, None)}

    def guess(self, s):
        return {"c": 0.4 * self.unit}

    def reward(self, s, u):
        return np.log(u.c / self.unit) - u.hours**2 / 2

    def transition(self, s, u, shock):
        return {"a": 1.02 * s.a + self.unit * s.w * u.hours - u.c}

    def inequalities(self, s, u):
        return {"limit": self.transition(s, u, None)["a"] >= 0}


@pytest.mark.parametrize("grid", [{}, {"approximation": "sparse", "level": 6}], ids=str)
@pytest.mark.parametrize(("model", "money"), [(Worker, "saved"), (Spender, "c")])
def test_a_bellman_policy_does_not_depend_on_the_unit(model, money, grid):
    a = np.linspace(0, 3, 7)
    first, *others = (solve(model(unit=unit, **grid)).policy(a=unit * a, w=1.5) for unit in (1, 1e-6, 1e7, 1e10))
    assert first[money].min() > 0.05
    for other, unit in zip(others, (1e-6, 1e7, 1e10), strict=True):
        np.testing.assert_allclose(other[money] / unit, first[money], rtol=1e-4)
        np.testing.assert_allclose(other["hours"], first["hours"], rtol=1e-4)


class Marginal(Euler):
    """The one control is marginal utility, in `unit`s."""

    unit = 1.0

    def controls(self, s):
        return {"m": (self.unit / (s.z * s.k**self.alpha), None)}

    def guess(self, s):
        return {"m": 2 * self.unit / (s.z * s.k**self.alpha)}

    def transition(self, s, u, shock):
        return {"k": s.z * s.k**self.alpha - self.unit / u.m}

    def expectations(self, s, u, s_next, u_next):
        return {"gain": self.alpha * s_next.z * s_next.k ** (self.alpha - 1) * u_next.m}

    def equations(self, s, u, E):
        return {"m": u.m - self.beta * E.gain}


@pytest.mark.parametrize("unit", [1, 1e-10, 1e10])
def test_an_equilibrium_policy_does_not_depend_on_the_unit(unit):
    np.testing.assert_allclose(unit / solve(Marginal(unit=unit)).policy(k=K, z=Z)["m"], C, rtol=2e-3)


def test_a_policy_may_converge_to_0():
    class Bubble(Euler):
        def controls(self, s):
            return {"p": (None, None)}

        def guess(self, s):
            return {"p": s.k}

        def transition(self, s, u, shock):
            return {"k": s.k}

        def expectations(self, s, u, s_next, u_next):
            return {"p": u_next.p}

        def equations(self, s, u, E):
            return {"p": u.p - 0.9 * E.p}

    np.testing.assert_allclose(solve(Bubble()).policy(k=K, z=Z)["p"], 0, atol=1e-8)
