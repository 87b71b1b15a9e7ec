"""Smooth models with many states and no numerical settings, against a closed form.

Each sector makes its good from all the sectors' capital, which lasts one period, and utility is logarithmic (after Long
and Plosser, 1983). So a fixed share of each good is consumed.
"""

import numpy as np
import pytest
from economies import solve

import gridsolve as gs
from gridsolve.errors import SolveError
from gridsolve.master.accuracy import plans
from gridsolve.master.drivers.fixed_point import FixedPoint

BETA, SHARES = 0.9, np.array([[0.25, 0.1, 0.0], [0.05, 0.3, 0.05], [0.1, 0.0, 0.2]])
CONSUMED = 1 / np.linalg.solve(np.eye(3) - BETA * SHARES.T, np.ones(3))
STEADY = np.exp(np.linalg.solve(np.eye(3) - SHARES, np.log(1 - CONSUMED)))


def output(k, z):
    return np.exp(z + np.log(k) @ SHARES.T)


class Sectors:
    def states(self):
        return gs.Box(k=(STEADY / self.reach, STEADY * self.reach), z=(-self.range, self.range), size=3)

    def shocks(self):
        return gs.Normal(e=(0, 0.01), size=3, rule="monomial")

    def controls(self, s):
        return {"c": (0, output(s.k, s.z))}

    def transition(self, s, u, shock):
        return {"k": output(s.k, s.z) - u.c, "z": 0.8 * s.z + shock.e}


class ByValue(Sectors, gs.Bellman):
    beta, reach, range = BETA, 1.4, 0.1

    def reward(self, s, u):
        return np.sum(np.log(u.c))


class ByEuler(Sectors, gs.Equilibrium):
    reach, range = 1.4, 0.1

    def expectations(self, s, u, s_next, u_next):
        return {"gain": (output(s_next.k, s_next.z) / u_next.c) @ SHARES / s_next.k}

    def equations(self, s, u, E):
        return {"c": BETA * u.c * E.gain - 1}


def error_at(solution, k, z):
    return np.abs(solution.policy(k=k, z=z)["c"] / (CONSUMED * output(k, z)) - 1).max()


def error_in_box(solution):
    x = np.random.default_rng(0).uniform(*solution._solved.spaces[0].box.T, (500, 6))
    return error_at(solution, x[:, :3], x[:, 3:])


def error_on_paths(solution):
    table = solution.simulate(50, paths=10, seed=3)
    k, z = (np.column_stack([table[f"{name}{i}"] for i in (1, 2, 3)]) for name in "kz")
    return np.abs(np.column_stack([table[f"c{i}"] for i in (1, 2, 3)]) / (CONSUMED * output(k, z)) - 1).max()


def basis_of(solution):
    return solution._solved.attempt.discretisation.grid.approximation


def fail_on(monkeypatch, is_hard):
    """Makes the iteration fail on some attempts, as it does where a guess is poor or the corners have no solution."""
    absorb = FixedPoint.absorb

    def failing(self, attempt, results):
        if is_hard(attempt):
            raise SolveError("The equations have no solution.")
        absorb(self, attempt, results)

    monkeypatch.setattr(FixedPoint, "absorb", failing)


@pytest.mark.parametrize("model", [ByValue, ByEuler])
def test_a_smooth_model_gets_smolyak_polynomials_and_meets_the_target_on_its_box(model):
    solution = solve(model())
    assert basis_of(solution) == "smolyak" and solution.accuracy.met and not solution.notes
    assert error_in_box(solution) <= 2 * solution.accuracy.estimate and error_in_box(solution) < 1e-3


@pytest.mark.parametrize("model", [ByValue, ByEuler])
def test_a_box_that_is_too_hard_gives_way_to_the_region_of_paths_and_says_so(model, tmp_path):
    solve(model(reach=5.0, range=1.5), out=tmp_path, budget=0.01)
    solution = gs.load(tmp_path)
    assert solution.accuracy.met and error_on_paths(solution) < 1e-3
    assert "kept to the region that simulated paths visit: k1 in" in solution.notes[0]
    assert "along paths" in repr(solution)
    assert any("covers only paths" in warning for warning in solution.check(points=100)["warnings"])
    with pytest.warns(gs.AccuracyWarning, match="the range that paths visit"):
        assert error_in_box(solution) > 1e-2
    with pytest.warns(UserWarning, match="k1=.* the range that paths visit"):
        solution.evaluate(
            {"k1": [3 * STEADY[0]], "k2": [STEADY[1]], "k3": [STEADY[2]], "z1": [0], "z2": [0], "z3": [0]}
        )


def test_a_start_that_fails_is_led_to_the_box_by_a_solution_on_its_middle(monkeypatch):
    fail_on(monkeypatch, lambda attempt: attempt.discretisation.box(0)[-1, 1] == 0.1 and not attempt.changes)
    solution = solve(ByEuler())
    assert basis_of(solution) == "smolyak" and not solution.notes and error_in_box(solution) < 1e-3


def test_a_box_with_no_solution_still_has_one_where_paths_go(monkeypatch):
    fail_on(monkeypatch, lambda attempt: attempt.discretisation.box(0)[-1, 1] == 0.1)
    solution = solve(ByEuler())
    assert solution.notes[0].startswith("The target could not be met on the whole box, so")
    assert solution.accuracy.met and error_on_paths(solution) < 1e-3


def test_if_the_region_misses_the_target_too_the_solution_on_the_box_is_kept(tmp_path):
    with pytest.raises(gs.SolveError, match="beyond the budget"):
        solve(ByEuler(reach=5.0, range=1.5), out=tmp_path, accuracy=1e-10, budget=0.01)
    solution = gs.load(tmp_path)
    assert solution._solved.checkpoint.review.scope == "paths" and len(solution.notes) == 1
    assert error_in_box(solution) < 2 * solution.accuracy.estimate


@pytest.mark.filterwarnings("ignore::gridsolve.AccuracyWarning")
def test_where_no_polynomial_can_be_solved_a_sparse_grid_covers_the_box(monkeypatch):
    fail_on(monkeypatch, lambda attempt: attempt.discretisation.grid.approximation == "smolyak")
    solution = solve(ByEuler(), budget=0.002)
    assert basis_of(solution) == "sparse" and error_in_box(solution) < 1e-2


class Rationed(ByEuler):
    def controls(self, s):
        return {"c": (0, CONSUMED * output(1.1 * STEADY, 0.02))}


class Subsidised(ByEuler):
    def transition(self, s, u, shock):
        return {"k": np.maximum(output(s.k, s.z) - u.c, 0.9 * STEADY), "z": 0.8 * s.z + shock.e}


class Guarded(ByEuler):
    def transition(self, s, u, shock):
        return {"k": np.maximum(output(s.k, s.z) - u.c, 1e-10), "z": 0.8 * s.z + shock.e}


@pytest.mark.filterwarnings("ignore::gridsolve.AccuracyWarning")
@pytest.mark.parametrize(("model", "basis"), [(Rationed, "sparse"), (Subsidised, "sparse"), (Guarded, "smolyak")])
def test_a_kink_in_a_formula_or_at_a_bound_is_left_to_a_sparse_grid(model, basis):
    assert basis_of(solve(model(), budget=0.005)) == basis


class Certain(ByEuler):
    def shocks(self):
        return gs.Discrete(e=[0.0], probabilities=[1.0], size=3)


def test_a_target_out_of_reach_is_given_up_early_and_one_path_is_no_region():
    with pytest.warns(gs.AccuracyWarning, match="beyond the budget"):
        solution = solve(Certain(reach=5.0, range=1.5), budget=0.02)
    assert not solution.accuracy.met and len(solution.notes) == 1
    assert solution._solved.checkpoint.review.spent < 0.02 * plans.BUDGET / 4


class Crowded(gs.Equilibrium):
    """All the nodes of the first grid have the same small surplus, and together they have too many children."""

    def states(self):
        return gs.Box(x=(-1, 1), size=14)

    def controls(self, s):
        return {"c": (None, None)}

    def guess(self, s):
        return {"c": 1.0}

    def transition(self, s, u, shock):
        return {"x": s.x / 2}

    def expectations(self, s, u, s_next, u_next):
        return {"c": u_next.c}

    def equations(self, s, u, E):
        return {"c": 0.9 + 0.003 * s.x.sum() + 0.05 * s.x[0] * s.x[1] + 0.1 * E.c - u.c}


def test_a_grid_that_could_not_grow_does_not_pass_for_one_that_has_converged():
    x = np.random.default_rng(0).uniform(-1, 1, (200, 14))
    right = 1 + 0.003 / 0.95 * x.sum(axis=1) + 0.05 / 0.975 * x[:, 0] * x[:, 1]
    assert solve(Crowded(approximation="sparse")).policy(x=x)["c"] == pytest.approx(right, rel=1e-3)


class Lofty(gs.Bellman):
    """Only the first state matters, and every surplus is tiny beside the value's level."""

    beta, count = 0.5, 4

    def states(self):
        return gs.Box(x=(-np.ones(self.count), np.ones(self.count)))

    def controls(self, s):
        return {"v": (0, 4)}

    def reward(self, s, u):
        return 1e4 + np.exp(2 * s.x[0]) - (u.v - 1) ** 2

    def transition(self, s, u, shock):
        return {"x": s.x / 2 + 0.1 * u.v * (np.arange(self.count) == 0)}


def test_nor_does_a_grid_whose_surpluses_were_all_below_the_lower_threshold():
    x = np.random.default_rng(0).uniform(-1, 1, (200, 4))
    right = solve(Lofty(count=1, degree=20)).policy(x=x[:, :1])["v"]
    assert solve(Lofty(approximation="sparse")).policy(x=x)["v"] == pytest.approx(right, rel=1e-3)
