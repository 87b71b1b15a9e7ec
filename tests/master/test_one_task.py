"""Smooth models with one state and one control, whose attempts are one task each."""

import numpy as np
import pytest

import gridsolve as gs

QUIET = {"workers": 1, "progress": False}


def in_one_task(solution):
    return solution._solved.attempt.discretisation.in_one_task


def error(found, right):
    return np.abs(found / right - 1).max()


class Growth(gs.Bellman):
    """The control is next period's capital, so the reward is NaN in most of its range."""

    alpha, beta = 0.36, 0.95

    def states(self):
        return gs.Box(k=(0.01, 2)), gs.Markov(z=[0.9, 1.1], transition=[[0.8, 0.2], [0.3, 0.7]])

    def controls(self, s):
        return {"saved": (0, 5)}

    def reward(self, s, u):
        return np.log(s.z * s.k**self.alpha - u.saved)

    def transition(self, s, u, shock):
        return {"k": u.saved}


@pytest.mark.parametrize("seed", range(4))
def test_growth_has_its_closed_form_at_any_calibration_and_target(seed):
    rng = np.random.default_rng(seed)
    alpha, beta, target = rng.uniform(0.2, 0.7), 1 - 10 ** rng.uniform(-2.7, -1), 10 ** rng.uniform(-6, -2)
    solution, k = gs.solve(Growth(alpha=alpha, beta=beta), accuracy=target, **QUIET), np.geomspace(0.01, 2, 300)
    assert in_one_task(solution)
    assert error(solution.policy(k=k, z=1.1)["saved"], alpha * beta * 1.1 * k**alpha) < target
    rise = solution.value(k=2, z=1.1) - solution.value(k=0.01, z=1.1)
    assert rise == pytest.approx(alpha / (1 - alpha * beta) * np.log(200), rel=target)


class ManyLevels(Growth):
    def states(self):
        return gs.Box(k=(0.01, 2)), gs.Markov(z=np.linspace(0.9, 1.1, 200), transition=0.7 * np.eye(200) + 0.3 / 200)


def test_so_many_nodes_that_the_extrapolation_weighs_only_a_sample_of_them():
    solution, k = gs.solve(ManyLevels(), **QUIET), np.geomspace(0.01, 2, 50)
    assert in_one_task(solution) and 200 * solution._solved.attempt.points > 12_000
    assert error(solution.policy(k=k, z=1.1)["saved"], 0.36 * 0.95 * 1.1 * k**0.36) < 1e-3


class Wealth(gs.Bellman):
    """With no income and a risky return, consumption is a share of wealth."""

    beta, gamma, lowest = 0.94, 3.0, 0.1
    returns = np.array([0.9, 1.2])

    def states(self):
        return gs.Box(w=(self.lowest, 10))

    def shocks(self):
        return gs.Discrete(gross=self.returns, probabilities=[0.5, 0.5])

    def controls(self, s):
        return {"c": (0, s.w)}

    def reward(self, s, u):
        return u.c ** (1 - self.gamma) / (1 - self.gamma)

    def transition(self, s, u, shock):
        return {"w": shock.gross * (s.w - u.c)}

    def patience(self):
        return (self.beta * np.mean(self.returns ** (1 - self.gamma))) ** (1 / self.gamma)


@pytest.mark.parametrize("lowest", [0.1, 0.0])
@pytest.mark.parametrize("horizon", [None, 25])
def test_states_that_leave_at_both_ends_and_a_pole_on_the_face(lowest, horizon):
    model, w = Wealth(lowest=lowest, horizon=horizon), np.geomspace(0.1, 10, 200)
    solution, patience = gs.solve(model, **QUIET), model.patience()
    assert in_one_task(solution)
    for t in (0, 12, 24) if horizon else (None,):
        share = (1 - patience) / (1 - patience ** (horizon - t)) if horizon else 1 - patience
        assert error(solution.policy(w=w, **({"t": t} if horizon else {}))["c"], share * w) < 1e-3


class Regulator(gs.Bellman):
    beta = 0.9

    def states(self):
        return gs.Box(x=(-2, 3))

    def shocks(self):
        return gs.Normal(e=(0, 0.1))

    def controls(self, s):
        return {"v": (None, None)}

    def reward(self, s, u):
        return -(s.x**2) - 2 * u.v**2

    def transition(self, s, u, shock):
        return {"x": 0.9 * s.x + u.v + shock.e}


def test_a_control_with_no_bounds_and_a_state_of_both_signs():
    p = 1.0
    for _ in range(200):
        gain = 0.9 * p * 0.9 / (2 + 0.9 * p)
        p = 1 + 2 * gain**2 + 0.9 * p * (0.9 - gain) ** 2
    solution, x = gs.solve(Regulator(), **QUIET), np.linspace(-2, 3, 51)
    assert in_one_task(solution)
    assert solution.policy(x=x)["v"] == pytest.approx(-gain * x, abs=1e-4)


class Cash(gs.Bellman):
    """Next period's income enters the state, so the discrete states cannot be averaged first."""

    beta = 0.95

    def states(self):
        return gs.Box(m=(0.2, 15)), gs.Markov(y=[0.3, 1.2], transition=[[0.7, 0.3], [0.1, 0.9]])

    def controls(self, s):
        return {"c": (0, s.m)}

    def reward(self, s, u):
        return -1 / u.c

    def transition(self, s, u, shock):
        return {"m": 1.02 * (s.m - u.c) + shock.y}


def test_a_borrowing_limit_against_endogenous_grid_points():
    saved, income, chances = np.append(0, np.geomspace(1e-4, 60, 3000)), [0.3, 1.2], np.array([[0.7, 0.3], [0.1, 0.9]])
    m = c = np.tile([0.0, 100.0], (2, 1))
    for _ in range(400):
        marginal = [np.interp(1.02 * saved + y, *own) ** -2 for y, *own in zip(income, m, c, strict=True)]
        c = np.pad((0.95 * 1.02 * chances @ marginal) ** -0.5, ((0, 0), (1, 0)))
        m = c + np.append(0, saved)
    solution, cash = gs.solve(Cash(), accuracy=2e-4, **QUIET), np.geomspace(0.2, 15, 2000)
    assert in_one_task(solution)
    assert error(solution.policy(m=cash, y=0.3)["c"], np.interp(cash, m[0], c[0])) < 2e-4


class TwoHills(gs.Bellman):
    """The higher hill is the one that a search from the middle does not climb."""

    beta = 0.5

    def states(self):
        return gs.Box(x=(0, 1))

    def controls(self, s):
        return {"v": (0, 1)}

    def reward(self, s, u):
        return s.x + np.exp(-50 * (u.v - 0.45) ** 2) + 2 * np.exp(-200 * (u.v - 0.9) ** 2)

    def transition(self, s, u, shock):
        return {"x": s.x / 2}


def test_a_second_maximum_hands_the_model_to_the_general_solver():
    solution = gs.solve(TwoHills(), **QUIET)
    assert not in_one_task(solution)
    assert solution.policy(x=0.5)["v"] == pytest.approx(0.9, abs=1e-3)


class Kinked(Cash):
    def reward(self, s, u):
        return -1 / gs.minimum(u.c, 0.5 * u.c + 0.5)


@pytest.mark.parametrize("model", [Kinked(), Cash(approximation="spline")], ids=["a kink", "a setting"])
def test_what_does_not_suit_one_task_is_solved_by_steps(model):
    assert not in_one_task(gs.solve(model, **QUIET))


def test_a_start_from_another_calibration_and_a_faulty_pool_give_the_same_bits(tmp_path):
    earlier, k = gs.solve(Growth(beta=0.9), **QUIET), np.linspace(0.01, 2, 9)
    here = gs.solve(Growth(), start_from=earlier, **QUIET)
    there = gs.solve(Growth(), tmp_path / "run", start_from=earlier, backend="mock", progress=False)
    assert in_one_task(here)
    assert np.array_equal(here.value(k=k, z=0.9), gs.load(tmp_path / "run").value(k=k, z=0.9))
    assert error(there.policy(k=k, z=0.9)["saved"], 0.36 * 0.95 * 0.9 * k**0.36) < 1e-3
