"""Howard steps, on models whose fitted Bellman operator has a spurious fixed point beside the true one."""

import numpy as np
import pytest
from economies import iterations, solve
from scipy.linalg import solve_discrete_are

import gridsolve as gs
from gridsolve.master.operators import bellman
from gridsolve.models import BrockMirman
from gridsolve.worker.bellman import linear


class Capital(gs.Bellman):
    alpha, beta, gamma, delta, width = 0.36, 0.99, 5.0, 0.025, 0.2

    def steady_state(self):
        k = (self.alpha / (1 / self.beta - 1 + self.delta)) ** (1 / (1 - self.alpha))
        return k, k**self.alpha - self.delta * k

    def wealth(self, s):
        return s.k**self.alpha + (1 - self.delta) * s.k

    def states(self):
        k = self.steady_state()[0]
        return gs.Box(k=((1 - self.width) * k, (1 + self.width) * k))

    def controls(self, s):
        return {"c": (0, self.wealth(s) - (1 - self.width) * self.steady_state()[0])}

    def transition(self, s, u, shock):
        return {"k": self.wealth(s) - u.c}


class Ramsey(Capital):
    def reward(self, s, u):
        return u.c ** (1 - self.gamma) / (1 - self.gamma)


@pytest.mark.parametrize(("beta", "gamma", "width"), [(0.99, 5, 0.2), (0.995, 2, 0.5), (0.95, 5, 0.5)])
def test_the_ramsey_model_stays_in_its_steady_state(beta, gamma, width):
    model = Ramsey(beta=beta, gamma=gamma, width=width, degree=8)
    solution, (k, c) = solve(model), model.steady_state()
    assert solution.policy(k=k)["c"] == pytest.approx(c, rel=2e-3)
    assert solution.value(k=k) == pytest.approx(c ** (1 - gamma) / (1 - gamma) / (1 - beta), rel=2e-3)


def test_a_recursive_utility_in_the_steady_state_is_consumption():
    class Recursive(Capital):
        def continuation(self, s, u, shock, value):
            return value ** (1 - self.gamma)

        def aggregate(self, s, u, expected):
            return 1 / ((1 - self.beta) / u.c + self.beta / expected ** (1 / (1 - self.gamma)))

        def terminal(self, s):
            return 1.0

    k, c = Recursive().steady_state()
    assert solve(Recursive()).value(k=k) == pytest.approx(c, rel=1e-5)


@pytest.mark.parametrize(("a", "cost"), [(1.2, 10.0), (1.5, 1.0)])
def test_an_unstable_regulator_against_the_riccati_equation(a, cost):
    class Unstable(gs.Bellman):
        beta, degree = 0.95, 4

        def states(self):
            return gs.Box(x=(-1, 1))

        def controls(self, s):
            return {"u": (None, None)}

        def reward(self, s, u):
            return -(s.x**2) - cost * u.u**2

        def transition(self, s, u, shock):
            return {"x": a * s.x + u.u}

    p = solve_discrete_are([[0.95**0.5 * a]], [[0.95**0.5]], [[1]], [[cost]]).item()
    assert solve(Unstable()).value(x=0.5) == pytest.approx(-p / 4, rel=1e-5)


class Firm(gs.Bellman):
    """Nothing keeps capital in the box, so the fitted operator has a second fixed point, 4% above the true one."""

    phi: float = 0.9
    beta: float = 0.95

    def states(self):
        return gs.Box(k=(10, 60), z=(-0.3, 0.3))

    def shocks(self):
        return gs.Normal(e=(0, 0.05))

    def controls(self, s):
        return {"i": (None, None)}

    def reward(self, s, u):
        return np.exp(s.z) * s.k**0.6 - u.i - self.phi / 2 * u.i**2 / s.k

    def transition(self, s, u, shock):
        return {"k": 0.9 * s.k + u.i, "z": 0.8 * s.z + shock.e}


@pytest.mark.parametrize("periods", [bellman.holding_periods, lambda iterations: 1e16], ids=["rising", "for ever"])
@pytest.mark.parametrize("phi", [0.9, 1.0])
def test_howard_steps_that_go_astray_are_undone_and_tried_again(phi, periods, monkeypatch):
    monkeypatch.setattr(bellman, "holding_periods", periods)
    plain, howard = solve(Firm(phi=phi, howard=False)), solve(Firm(phi=phi))
    assert howard.value(k=30, z=0) == pytest.approx(plain.value(k=30, z=0), rel=1e-6)
    assert iterations(howard) < 30


def test_a_howard_step_in_many_tasks_is_the_one_in_a_single_task(monkeypatch):
    direct = solve(BrockMirman())
    monkeypatch.setattr(linear, "_MOST_DENSE", 0)
    single = solve(BrockMirman())
    monkeypatch.setattr(bellman, "_SMALL_HOWARD", 0)
    many, at = solve(BrockMirman(batch=10)), {"k": np.linspace(0.06, 0.49, 17), "z": np.array([[0.9], [1.1]])}
    np.testing.assert_allclose(many.value(**at), single.value(**at), rtol=1e-12)
    np.testing.assert_allclose(direct.value(**at), single.value(**at), rtol=1e-10)
