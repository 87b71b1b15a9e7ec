from pathlib import Path

import numpy as np
import pytest
from economies import attempt, coefficients, iterations, solve
from scipy.optimize import brentq

import gridsolve as gs
from gridsolve.approximation.basis import GridSettings
from gridsolve.approximation.chebyshev import Chebyshev
from gridsolve.approximation.fitted import Grids
from gridsolve.approximation.refinement import largest_surplus, refine
from gridsolve.approximation.sparse.as_basis import Sparse
from gridsolve.master.methods import method_for
from gridsolve.master.operators import bellman_tasks
from gridsolve.modelling.tracer import trace
from gridsolve.models import BrockMirman, Growth, Portfolio
from gridsolve.problems.kinds import problem_of
from gridsolve.symbolic.derivatives import gradient, hessian
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.traced import symbols
from gridsolve.worker.bellman import preview, search
from gridsolve.worker.bellman.expectation import Expectation
from gridsolve.worker.bellman.objective import Objective
from gridsolve.worker.bellman.period import shock_table
from gridsolve.worker.handlers import execute
from gridsolve.worker.kernels.kernel import Kernel

OPTIONS = {"solver": "newton", "rescue": "scipy", "device": "cpu"}
K, Z = np.linspace(0.06, 0.49, 17), np.array([[0.9], [1.1]])
STAY = np.array([[0.9, 0.1], [0.1, 0.9]])


def closed_form(beta=0.95, alpha=0.36):
    ab = alpha * beta
    level = np.linalg.solve(np.eye(2) - beta * STAY, np.log(1 - ab) + (ab * np.log(ab) + np.log(Z)) / (1 - ab))
    return level + alpha / (1 - ab) * np.log(K), (1 - ab) * Z * K**alpha


@pytest.mark.parametrize(
    ("settings", "value_error", "policy_error"),
    [
        ({}, 1e-6, 1e-6),
        ({"stretch": True}, 1e-6, 1e-6),
        ({"beta": 0.999}, 1e-4, 1e-6),
        ({"approximation": "sparse"}, 2e-3, 2e-3),
        ({"approximation": "sparse", "basis": "cubic"}, 1e-5, 2e-5),
        ({"approximation": "sparse", "level": 3, "threshold": 1e-5, "max_level": 13}, 1e-4, 1e-3),
    ],
)
def test_the_closed_form(settings, value_error, policy_error):
    solution = solve(BrockMirman(**settings))
    value, c = closed_form(settings.get("beta", 0.95))
    np.testing.assert_allclose(solution.value(k=K, z=Z), value, rtol=0, atol=value_error)
    np.testing.assert_allclose(solution.policy(k=K, z=Z)["c"], c, rtol=0, atol=policy_error)


def test_howard_steps_cut_the_sweeps_tenfold_and_the_tolerance_bounds_the_error():
    plain, howard = solve(BrockMirman(howard=False, tolerance=1e-5)), solve(BrockMirman(tolerance=1e-5))
    assert iterations(plain) >= 10 * iterations(howard)
    error = np.abs(plain.value(k=K, z=Z) / closed_form()[0] - 1).max()
    assert 1e-6 < error < 1.2e-5  # the tolerance is a share of the largest value, which is 15% above the least


def test_starting_from_an_earlier_run_saves_iterations():
    earlier, model = solve(BrockMirman(degree=16)), BrockMirman(howard=False, tolerance=1e-6)
    solution = solve(model, start_from=earlier)
    assert iterations(solution) < 60
    np.testing.assert_allclose(solution.value(k=K, z=Z), closed_form()[0], atol=3e-5)
    with pytest.raises(gs.InputError, match="same states"):
        solve(Growth(sectors=1, horizon=None), start_from=earlier)
    with pytest.raises(gs.InputError, match="finite horizon"):
        solve(BrockMirman(horizon=2), start_from=earlier)


def test_tasks_by_state_and_by_batch_give_the_same_coefficients():
    by_state, by_batch = (solve(Growth(sectors=2, horizon=1, batch=batch)) for batch in (None, 20))
    np.testing.assert_allclose(coefficients(by_state), coefficients(by_batch), atol=1e-14)


def test_the_split_is_chosen_by_the_work_and_only_reachable_states_travel():
    growth, apart, portfolio = first_tasks(Growth()), first_tasks(Growth(batch=2401)), first_tasks(Portfolio())
    assert (len(growth), len(apart), growth[0].work.meta["fit"]) == (76, 2401, True)
    assert [len(apart[k].inputs) - 3 for k in (0, 1200)] == [2**4, 3**4]
    assert len(growth[0].inputs) - 3 == 2 * 2 * (5 * 7 + 5)  # Its 32 states are four rows of seven, and four more.
    assert len(portfolio) > 64
    assert not portfolio[0].work.meta["fit"]


class Regulator(gs.Bellman):
    """Linear-quadratic, so the value is -p x² - d exactly."""

    beta = 0.9
    sigma = 0.1
    edge = 3.0
    degree = 2

    def states(self):
        return gs.Box(x=(-self.edge, self.edge))

    def shocks(self):
        return gs.Normal(e=(0, self.sigma), correlation=0.5, points=3, size=2)

    def controls(self, s):
        return {"u": (None, None)}

    def reward(self, s, u):
        return -(s.x**2) - u.u**2

    def transition(self, s, u, shock):
        return {"x": s.x + u.u + (shock.e[0] + shock.e[1]) / 2}


class Unfolded(Regulator):
    def transition(self, s, u, shock):
        return {"x": gs.minimum(s.x + u.u + shock.e.mean(), 1e9)}


def test_correlated_normal_shocks_against_the_riccati_equation():
    p = brentq(lambda p: 1 + 0.9 * p / (1 + 0.9 * p) - p, 1, 5)
    x = np.linspace(-2, 2, 5)
    for model in (Regulator(tolerance=1e-9), Unfolded(tolerance=1e-9)):
        np.testing.assert_allclose(solve(model).value(x=x), -p * x**2 - 9 * p * 0.75 * 0.01, atol=1e-7)


def test_folding_is_exact_even_where_shocks_leave_the_box():
    settings = {"sigma": 0.3, "edge": 0.8, "degree": 8, "horizon": 4}  # the inner nodes fold, and the outer cannot
    folded, unfolded = solve(Regulator(**settings)), solve(Unfolded(**settings))
    assert folded._solved.problem.shifts(0)
    assert not unfolded._solved.problem.shifts(0)
    np.testing.assert_allclose(coefficients(folded), coefficients(unfolded), atol=1e-10)


def test_a_box_that_is_too_narrow_gets_a_note():
    assert "that bound in `states`" in " ".join(solve(Regulator(sigma=0.4, edge=0.8, horizon=2)).notes)


def test_a_coarse_rule_that_is_corrected_gives_the_full_rules_answer(monkeypatch):
    model = Portfolio(stocks=3, quadrature=6, degree=2, horizon=2, mu=[0.07, 0.13, 0.03], correlation=0.2, gamma=2)
    x = np.random.default_rng(0).random((20, 3))
    corrected, used = solve(model), []
    policy = corrected.policy(x=x, r=0.01)
    monkeypatch.setattr(
        search, "_by_coarse_rule", lambda period, blocks, ranges, first, push: used.append(1) or nothing(first)
    )
    full = solve(model)
    assert used
    np.testing.assert_allclose(corrected.value(x=x, r=0.01), full.value(x=x, r=0.01), rtol=1e-10)
    np.testing.assert_allclose(policy["buy"], full.policy(x=x, r=0.01)["buy"], atol=1e-6)


def nothing(first):
    from gridsolve.worker.bellman.search import Found

    count = first.shape[1]
    return Found(first.copy(), np.zeros(count), np.zeros(count, bool)), np.ones(count, bool)


@pytest.mark.ipopt
def test_ipopt_on_the_coarse_rule_finds_the_same_maxima(monkeypatch):
    model, used, coarse = Portfolio(stocks=3, quadrature=6, degree=1, horizon=1), [], search._by_coarse_rule
    expected = execute(first_tasks(model)[0]).arrays["table"][:8]
    monkeypatch.setattr(search, "_by_coarse_rule", lambda *own: used.append(found := coarse(*own)) or found)
    method = method_for(trace(model, OPTIONS | {"solver": "ipopt", "rescue": "ipopt"}))
    np.testing.assert_allclose(execute(method.plan(method.start(None))[0]).arrays["table"][:8], expected, rtol=1e-8)
    assert used[0][0].solved.all()


class EpsteinZin(gs.Bellman):
    """Saving at a risky return that depends on next period's regime. The value is a(z) w."""

    beta, rho, gamma = 0.9, 0.5, 5.0
    degree = 3

    def states(self):
        return gs.Box(w=(0.5, 2)), gs.Markov(z=[0.9, 1.1], transition=STAY)

    def shocks(self):
        return gs.Discrete(r=[0.95, 1.15], probabilities=[0.4, 0.6])

    def controls(self, s):
        return {"c": (0, s.w)}

    def transition(self, s, u, shock):
        return {"w": shock.z * shock.r * (s.w - u.c)}

    def continuation(self, s, u, shock, value):
        return value ** (1 - self.gamma)

    def aggregate(self, s, u, expected):
        certain = expected ** (1 / (1 - self.gamma))
        return ((1 - self.beta) * u.c**self.rho + self.beta * certain**self.rho) ** (1 / self.rho)

    def terminal(self, s):
        return s.w


def test_epstein_zin_against_its_scalar_recursion():
    a = np.ones((2, 1))
    for _ in range(2000):
        certain = (STAY @ (a * Z) ** -4 * (0.4 * 0.95**-4 + 0.6 * 1.15**-4)) ** -0.25
        a, share = 0.01 + 0.81 * certain, 0.01 / (0.01 + 0.81 * certain)
    solution, w = solve(EpsteinZin()), np.array([0.6, 1.9])
    np.testing.assert_allclose(solution.value(w=w, z=Z), a * w, rtol=1e-6)
    np.testing.assert_allclose(solution.policy(w=w, z=Z)["c"], share * w, rtol=1e-6)


class Cake(gs.Bellman):
    """The box shrinks with age, and the weight of each period is looked up in a list."""

    beta = 1.0
    horizon = 4
    degree = 20
    weights = (1.0, 2.0, 0.5, 1.5)

    def states(self, t):
        left = (sum(self.weights[t:]) + 1) / 6
        return gs.Box(w=(left, 2 * left))

    def controls(self, s):
        return {"c": (0, s.w)}

    def reward(self, s, u):
        return self.weights[s.t] * np.log(u.c)

    def transition(self, s, u, shock):
        return {"w": s.w - u.c}

    def terminal(self, s):
        return np.log(s.w)


def test_boxes_and_settings_that_change_with_the_period():
    solution = solve(Cake())
    assert not solution._solved.model.meta["untraced"]
    path = solution.simulate(start={"w": 1.5})
    np.testing.assert_allclose(path["c"].to_numpy(), np.array(Cake.weights) * 1.5 / 6, rtol=1e-8)


class TwoPeaks(gs.Bellman):
    beta = 0.0
    horizon = 1
    degree = 2

    def states(self):
        return gs.Box(x=(0, 1))

    def controls(self, s):
        return {"u": (-1.5, 2)}

    def reward(self, s, u):
        return s.x - (u.u**2 - 1) ** 2 - 0.2 * u.u

    def transition(self, s, u, shock):
        return {"x": s.x}


def test_check_finds_a_better_maximum_and_more_starts_take_it():
    local, best = solve(TwoPeaks()), solve(TwoPeaks(starts=4))
    assert local.policy(x=0.5)["u"] > 0 > best.policy(x=0.5)["u"]
    assert "better maximum" in str(local.check())
    assert "better maximum" not in str(best.check())


class Retirement(gs.Bellman):
    """A choice is closed by bounds that cross, by an inequality of its own, or by one that no control can meet."""

    beta = 0.0
    horizon = 1

    def states(self):
        return gs.Markov(a=[0, 1, 2, 3], transition=np.eye(4))

    def choices(self):
        return {"plan": [0, 1, 2, 3]}

    def controls(self, s, u):
        return {"c": (0, s.a - 0.5 if u.plan == 1 else 1)}

    def inequalities(self, s, u):
        return {"age": gs.where(u.plan == 2, s.a - 2, 1), "floor": gs.where(u.plan == 3, u.c - 3.5 + s.a, 1 + u.c)}

    def reward(self, s, u):
        return 10 * u.plan + np.sqrt(u.c)


def test_choices_that_are_not_available_are_passed_over():
    solution = solve(Retirement())
    policy = solution.policy(a=[0, 1, 2, 3])
    assert "no solver could meet its constraints" in attempt(solution).notes[0]
    assert policy["plan"].tolist() == [0, 1, 2, 3]
    assert policy["c"].tolist() == [1, 0.5, 1, 1]


WAGES = np.linspace(10, 60, 11)


class Offers(gs.Bellman):
    beta = 0.95

    def states(self):
        return gs.Markov(w=WAGES, transition=np.full((11, 11), 1 / 11))

    def choices(self):
        return {"accept": [0, 1]}

    def reward(self, s, u):
        return gs.where(u.accept == 1, 20 * s.w, 25.0)


def test_a_first_policy_that_stops_everywhere_is_not_taken_for_the_limit():
    class McCall(Offers):
        def discount(self, s, u):
            return self.beta * (1 - u.accept)

    waiting = brentq(lambda v: 25 + 0.95 * np.maximum(20 * WAGES, v).mean() - v, 0, 2000)
    np.testing.assert_allclose(solve(McCall()).value(w=WAGES), np.maximum(20 * WAGES, waiting), rtol=1e-7)


@pytest.mark.parametrize("beta", [1.0, 1.05])
def test_a_discount_factor_of_one_or_more_is_no_contraction(beta):
    class Patient(Offers):
        def continuation(self, s, u, shock, value):
            return value

    with pytest.raises(gs.SolveError, match="Not converged"):
        solve(Patient(beta=beta, max_iterations=5, howard=False))


@pytest.mark.parametrize("solver", ["newton", pytest.param("ipopt", marks=pytest.mark.ipopt)])
@pytest.mark.parametrize("approximation", ["chebyshev", "sparse"])
def test_a_guess_at_a_minimum_is_not_taken_for_a_maximum(approximation, solver):
    class Convex(gs.Bellman):
        beta, horizon, degree, level = 0.5, 1, 2, 1

        def states(self):
            return gs.Box(k=(0, 1))

        def controls(self, s):
            return {"c": (-1, 1)}

        def reward(self, s, u):
            return u.c**2

        def transition(self, s, u, shock):
            return {"k": s.k}

    assert solve(Convex(approximation=approximation), solver=solver).value(k=0.5) == pytest.approx(1)


def test_a_simulated_period_has_its_own_policy_and_law_of_motion():
    class Clock(gs.Bellman):
        horizon, beta, degree = 4, 0.9, 2

        def states(self):
            return gs.Box(x=(-50, 50))

        def controls(self, s):
            return {"u": (-9, 9)}

        def reward(self, s, u):
            return -((u.u - s.t) ** 2)

        def transition(self, s, u, shock):
            return {"x": s.x + u.u + 10 * s.t}

    path = solve(Clock()).simulate()
    np.testing.assert_allclose(
        [path["u"].to_pylist(), path["x"].to_pylist()], [[0, 1, 2, 3], [0, 0, 11, 33]], atol=1e-6
    )


def test_a_kink_in_any_discrete_state_is_refined():
    grids = Grids([Sparse(gs.SparseGrid([(0, 1)], 3))] * 2)
    x, settings = grids.shared.points, GridSettings("sparse", threshold=1e-3, max_level=4)
    straight, kinked = (
        refine(grids.fit(np.vstack([x, y])), largest_surplus, settings, True) for y in (x, abs(x - 0.3))
    )
    assert straight.grids is None and len(kinked.grids.shared) > len(x)


def test_a_run_that_does_not_settle_is_told_what_to_change(tmp_path):
    with pytest.raises(gs.SolveError, match=r"unlikely to help.*keep the next state in the box"):
        solve(
            Path(__file__).parents[2] / "examples/one_sector.py",
            out=tmp_path,
            settings={"beta": 0.999, "max_iterations": 200, "degree": 8},
        )


def test_starts_from_a_few_nodes_save_passes_and_change_no_value(monkeypatch):
    passes, newton = [], Objective.newton

    def counted(*arguments):
        found = newton(*arguments)
        passes.append(found["passes"].sum())
        return found

    monkeypatch.setattr(Objective, "newton", counted)
    task = first_tasks(Growth(sectors=3, degree=10, batch=11**3))[100]
    previewed, warm = execute(task).arrays["coefficients"], sum(passes)
    monkeypatch.setattr(preview, "_FEWEST_NODES", 10**9)
    np.testing.assert_allclose(previewed, execute(task).arrays["coefficients"], rtol=0, atol=1e-11)
    assert warm < 0.8 * (sum(passes) - warm)


def test_starts_from_earlier_discrete_states_save_passes_and_change_no_value(monkeypatch):
    passes, newton = [], Objective.newton
    monkeypatch.setattr(Objective, "newton", lambda *own: passes.append((found := newton(*own))["passes"]) or found)
    monkeypatch.setattr(bellman_tasks, "_FEWEST_TASKS", 2)
    together, apart = (first_tasks(Growth(sectors=2, degree=10, batch=batch)) for batch in (None, 121))
    assert len(together) == 3
    found, warm = execute(together[0]).arrays["coefficients"], np.hstack(passes).sum()
    expected = np.vstack([execute(apart[state]).arrays["coefficients"] for state in range(len(found))])
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
    assert warm < 0.6 * (np.hstack(passes).sum() - warm)


def first_tasks(model):
    method = method_for(trace(model, OPTIONS))
    return method.plan(method.start(None))


def test_a_constant_terminal_value_takes_one_term_under_a_large_rule(monkeypatch):
    model = Portfolio(stocks=2, quadrature=23, degree=3, horizon=1, batch=16)
    short = first_tasks(model)[3]
    monkeypatch.setattr(bellman_tasks, "_LARGE_RULE", 10**9)
    full = first_tasks(model)[3]
    assert (short.inputs[3].arrays["coefficients"].shape, full.inputs[3].arrays["coefficients"].shape) == (
        (5, 1),
        (5, 10),
    )
    np.testing.assert_allclose(execute(short).arrays["coefficients"], execute(full).arrays["coefficients"], atol=1e-12)


def test_derivatives_through_fewer_values_than_controls_are_those_by_the_controls():
    problem = problem_of(trace(Portfolio(stocks=2, degree=3), OPTIONS))
    expectation, u = Expectation(problem.formulas, Chebyshev(np.array([[0.0, 1]] * 2), 3).formula, ()), symbols("u", 4)
    assert len(expectation._reduced.before.outputs["reduced controls"]) == 3
    rng = np.random.default_rng(0)
    blocks = {"x": rng.random((2, 9)) / 3, "u": rng.random((4, 9)) / 9, "z": np.array([0.03])}
    blocks |= {"parameters": problem.parameters, "frame": np.array([0.5, 0.5, 2, 2, 0, 0, 1, 1.0])}
    outer = {"coefficients": rng.normal(size=(2, 10)), "chance": rng.random((2, 1))}
    found = []
    for variables in (None, u):
        slopes = gradient(value := expectation.expression(u, 2, variables), u)
        kernel = Kernel(Graph.of(all=[value, slopes, hessian(slopes, u)]))
        found.append(kernel(None, outer, shock_table(problem.rule(0)), **blocks)["all"])
    np.testing.assert_allclose(*found, rtol=1e-11, atol=1e-11)


def test_a_failure_at_the_few_nodes_is_not_the_models():
    class Gap(gs.Bellman):
        """Undefined at the centre, which only the few nodes include."""

        horizon, beta, degree = 1, 0.9, 33

        def states(self):
            return gs.Box(x=(-1, 1), y=(-1, 1))

        def controls(self, s):
            return {"u": (-2, 2)}

        def reward(self, s, u):
            return s.x**2 / s.x - (u.u - s.y) ** 2

        def transition(self, s, u, shock):
            return {"x": s.x, "y": s.y}

    assert solve(Gap()).value(x=0.3, y=0.5, t=0) == pytest.approx(0.3)
