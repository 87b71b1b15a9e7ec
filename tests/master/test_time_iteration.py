from dataclasses import replace

import numpy as np
import pytest
from economies import C, Euler, K, Saver, Z, attempt, coefficients, iterations, saver_by_endogenous_grid, solve
from scipy.special import hyp1f1

import gridsolve as gs
from gridsolve.approximation.anderson import History, sampled
from gridsolve.master.methods import method_for
from gridsolve.master.operators.coleman import MEMORY
from gridsolve.master.run_directory import RunDirectory
from gridsolve.modelling.tracer import trace
from gridsolve.models import IRBC, OLG, BrockMirman, OLGAnalytic


@pytest.mark.parametrize(
    ("grid", "near"),
    [
        ({"approximation": "chebyshev", "degree": 24}, 1e-6),
        ({"approximation": "sparse", "level": 9, "basis": "cubic"}, 1e-5),
    ],
    ids=["chebyshev", "sparse"],
)
def test_value_iteration_and_time_iteration_agree_with_the_closed_form(grid, near):
    by_time, by_value = (solve(model(**grid)).policy(k=K, z=Z)["c"] for model in (Euler, BrockMirman))
    np.testing.assert_allclose(by_time, C, atol=near, rtol=0)
    np.testing.assert_allclose(by_time, by_value, atol=10 * near, rtol=0)


def test_an_occasionally_binding_bound_on_a_grid_for_each_discrete_state():
    solution, a = solve(Saver(threshold=1e-4, max_level=13)), np.linspace(0, 3, 301)
    found = [solution.policy(a=a, y=np.full(301, y))["saved"] for y in (0.5, 1.5)]
    np.testing.assert_allclose(found, saver_by_endogenous_grid(a), atol=5e-4, rtol=0)
    assert found[0][0] == 0 and found[1][0] > 0
    poor, rich = map(len, attempt(solution).functions[0].grids.each)
    assert rich < poor < 200
    assert solution.check(points=1000)["log10_error"]["mean"] < -3.5


@pytest.mark.parametrize("settings", [{"level": 3}, {"level": 2}, {"level": 2, "countries": 4}], ids=str)
def test_acceleration_takes_a_third_of_the_steps_to_the_same_solution(settings):
    """On the coarsest grids an unguarded mix ends at an explosive fixed point."""
    fast, plain = (solve(IRBC(**settings, anderson=anderson)) for anderson in (True, False))
    assert 3 * iterations(fast) <= iterations(plain)
    np.testing.assert_allclose(coefficients(fast), coefficients(plain), atol=5e-7, rtol=0)


@pytest.mark.parametrize("anderson", [True, False])
def test_the_tolerance_bounds_the_distance_left_and_not_the_last_change(anderson):
    limit, rough = solve(IRBC(level=2, tolerance=1e-10)), solve(IRBC(level=2, tolerance=1e-4, anderson=anderson))
    assert np.abs(coefficients(rough) - coefficients(limit)).max() < 2e-4
    assert attempt(rough).changes[-1] < 1e-5


class Overshoot(gs.Equilibrium):
    """p = x + slope E[p'], which plain iteration solves only if |slope| < 1."""

    slope: float = -1.5
    level: int = 2

    def states(self):
        return gs.Box(x=(1, 2))

    def controls(self, s):
        return {"p": (None, None)}

    def transition(self, s, u, shock):
        return {"x": s.x}

    def expectations(self, s, u, s_next, u_next):
        return {"p": u_next.p}

    def equations(self, s, u, E):
        return {"p": u.p - s.x - self.slope * E.p}


def test_damping_tames_an_iteration_that_overshoots():
    with pytest.raises(gs.SolveError, match=r"grows without limit.*damping=0\.5"):
        solve(Overshoot(anderson=False))
    np.testing.assert_allclose(solve(Overshoot(anderson=False, damping=0.5)).policy(x=[1.25])["p"], 0.5, atol=1e-6)


def test_acceleration_does_not_settle_on_an_explosive_solution():
    with pytest.raises(gs.SolveError, match="grows without limit") as caught:
        solve(Overshoot(slope=1.2))
    assert "damping" not in str(caught.value)


def test_the_cap_is_an_error_and_a_resume_goes_on(tmp_path):
    with pytest.raises(gs.SolveError, match=r"Not converged after 5 iterations: last change .* falling"):
        solve(Euler(max_iterations=5), out=tmp_path)
    resumed = gs.resume(tmp_path, max_iterations=100, workers=1, progress=False)
    np.testing.assert_array_equal(coefficients(resumed), coefficients(solve(Euler())))


def test_a_run_that_stalls_says_what_to_try(tmp_path):
    with pytest.raises(gs.SolveError, match="not falling"):
        solve(Overshoot(slope=-1, anderson=False, max_iterations=101), out=tmp_path)
    assert "stopped falling. Try basis=quadratic, damping=0.5" in RunDirectory.open(tmp_path).read_ledger().notes[0]


def test_a_run_that_is_level_after_a_fresh_start_says_what_to_try():
    method = method_for(trace(Euler(), {"solver": "newton", "rescue": "scipy", "device": "cpu"}))
    state, changes = method.start(None), [*0.9 ** np.arange(100), *[0.9**100] * 20]
    plain, again = (
        method.progress(replace(state, meta={"attempt": state.meta["attempt"] | {"changes": changes, "notes": notes}}))
        for notes in ([], ["It starts again."])
    )
    assert not plain.remedy and "damping=0.5" in again.remedy


def test_coarse_grids_come_first_and_only_the_last_is_stored(tmp_path):
    solution = solve(IRBC(level=5), out=tmp_path)
    status, state = gs.status(tmp_path), RunDirectory.open(tmp_path).state
    assert status["points"] == 401 and status["node_problems"] < 0.85 * 401 * status["iterations"]
    assert sum(array.nbytes for array in state.arrays.values()) < 4 * coefficients(solution).nbytes + 50_000
    assert not any("iteration" in name for name in state.arrays)


def test_starting_from_an_earlier_run():
    cold, coarse = solve(IRBC(level=4, phi=0.52)), solve(IRBC(level=3))
    warm = solve(IRBC(level=4, phi=0.52), start_from=coarse)
    np.testing.assert_allclose(coefficients(warm), coefficients(cold), atol=5e-7, rtol=0)
    assert iterations(solve(IRBC(level=4, phi=0.52), start_from=cold)) < 10
    other = solve(Euler(approximation="chebyshev", degree=20), start_from=solve(Euler()))
    np.testing.assert_allclose(other.policy(k=K, z=Z)["c"], C, atol=1e-5)
    with pytest.raises(gs.InputError, match="has the states k1, k2, z1, z2, but this model has k, z"):
        solve(Euler(), start_from=coarse)


def test_irreversible_investment_is_better_on_an_adaptive_grid_and_obeys_its_bounds():
    settings = {"irreversible": True, "tolerance": 1e-4}
    fixed = solve(IRBC(level=6, **settings), start_from=solve(IRBC(level=2)))
    adaptive = solve(IRBC(threshold=0.01, max_level=7, **settings))
    assert len(coefficients(adaptive)) < len(coefficients(fixed)) == 1105
    errors = [solution.check()["log10_error"]["mean"] for solution in (adaptive, fixed)]
    assert errors[0] < errors[1] == pytest.approx(-2.82, abs=0.02)  # an independent solver's figure
    path = {name: np.array(column) for name, column in adaptive.simulate(periods=300, paths=5).to_pydict().items()}
    assert np.all(path["kp1"] >= 0.99 * path["k1"] - 1e-15) and path["mu1"].min() == 0


def test_the_model_chooses_what_is_refined():
    class Blind(Saver):
        def indicator(self, surplus):
            return 0.01 * abs(surplus.saved)

    blind, plain = solve(Blind(threshold=1e-5)), solve(Saver(threshold=1e-3))
    np.testing.assert_allclose(coefficients(blind), coefficients(plain), atol=1e-6, rtol=0)


class Valued(Euler):
    def guess(self, s):
        return {"v": 0}

    def expectations(self, s, u, s_next, u_next):
        return super().expectations(s, u, s_next, u_next) | {"v": u_next.v}

    def outputs(self, s, u, E):
        return {"rate": 1 - u.c / (s.z * s.k**self.alpha), "v": np.log(u.c) + self.beta * E.v}


def test_outputs_that_are_read_next_period_and_those_that_are_not():
    grid = {"approximation": "chebyshev", "degree": 24}
    policy = solve(Valued(**grid)).policy(k=K, z=Z)
    np.testing.assert_allclose(policy["rate"], 0.36 * 0.95, atol=1e-6)
    np.testing.assert_allclose(policy["v"], solve(BrockMirman()).value(k=K, z=Z), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "grid", [{"approximation": "chebyshev", "degree": 24}, {"level": 3, "threshold": 1e-5, "max_level": 12}], ids=str
)
def test_a_finite_horizon(grid):
    class Ending(Euler):
        horizon = 3

        def terminal(self, s):
            return {"c": s.z * s.k**self.alpha}

    solution = solve(Ending(**grid))
    for t in range(3):
        share = 1 / sum((0.36 * 0.95) ** n for n in range(5 - t - 1))
        np.testing.assert_allclose(solution.policy(k=K, z=Z, t=t)["c"], share * Z * K**0.36, atol=2e-5, rtol=0)
    assert solution.check(points=300)["log10_error"]["mean"] < -4


def test_a_table_with_an_entry_for_each_period_is_traced():
    class Ageing(Euler):
        horizon, level, betas = 2, 9, (0.5, 0.9)

        def equations(self, s, u, E):
            return {"c": self.betas[s.t] * E.gain * u.c - 1}

        def terminal(self, s):
            return {"c": s.z * s.k**self.alpha}

    solution, share = solve(Ageing()), 1 / (1 + 0.36 * 0.5 * (1 + 0.36 * 0.9))
    assert not solution._solved.model.meta["untraced"]
    np.testing.assert_allclose(solution.policy(k=K, z=Z, t=0)["c"], share * Z * K**0.36, rtol=1e-3)


def test_a_model_that_cannot_be_traced():
    class Special(Euler):
        def expectations(self, s, u, s_next, u_next):
            return {"gain": super().expectations(s, u, s_next, u_next)["gain"] * hyp1f1(1, 1, u.c) / np.exp(u.c)}

        def equations(self, s, u, E):
            return {"c": float(self.beta * E.gain * u.c) - 1}

    solution = solve(Special(level=4))
    assert set(solution._solved.model.meta["untraced"]) == {"expectations", "equations"}
    np.testing.assert_allclose(coefficients(solution), coefficients(solve(Euler(level=4))), atol=1e-6)


def test_a_box_that_is_too_small_is_named():
    class Cramped(Euler):
        def states(self):
            return gs.Box(k=(0.05, 0.15)), super().states()[1]

    (note,) = solve(Cramped()).notes
    assert "`k` above 0.15" in note and "Raise that bound" in note
    assert not any("bound" in note for note in solve(Euler()).notes)


def test_a_reference_on_a_wider_box_where_the_bounds_cross_does_not_end_the_run():
    class Leaking(Saver):
        def transition(self, s, u, shock):
            return {"a": u.saved - 1e-6}

    assert solve(Leaking(level=7)).policy(a=0, y=0.5)["saved"] == 0


def test_olg_analytic_has_huffmans_savings_rates():
    model = OLGAnalytic(generations=4, level=4, basis="quadratic")
    a, b = model.steady.a * [1.03, 0.95, 1.1], 0.98**15
    K, left = a.sum(), np.array([3, 2, 1])
    Y = 15 * 1.02 * K**0.36
    cash = np.append(0.64 * Y, (0.36 * Y / K + 0.93**15) * a[:-1])
    found = solve(model).policy(a=[a], zeta=[1.02], dep=[0.07])["s"][0]
    np.testing.assert_allclose(found, b * (1 - b**left) / (1 - b ** (left + 1)) * cash, rtol=1e-4)


def test_olg_analytic_with_many_generations_whose_savings_are_small():
    assert solve(OLGAnalytic(generations=20)).check(points=500)["log10_error"]["mean"] < -2.5


def test_olg_with_the_average_successors_jacobian_on_grids_that_differ():
    solution = solve(OLG(generations=13, threshold=1.3, max_level=3, tolerance=1e-4))
    assert len(attempt(solution).functions[0].grids.distinct) > 1
    assert solution.check(points=500)["log10_error"]["mean"] < -3.5


def test_the_history_of_a_large_policy_is_short():
    values = np.broadcast_to(0.0, (16 * 7081, 118))
    assert MEMORY.depth_for(values) == 3 and sampled(values).size < 15_000
    history = None
    for k in range(6):
        history = History.after(history, np.full((5, 2), float(k * k)), np.ones((5, 2)), MEMORY._replace(depth=3))
    stored = History.from_arrays(history.to_arrays())
    assert [float(difference[0, 0]) for difference in stored.differences] == [5, 7, 9] and len(stored.residuals) == 4


@pytest.mark.parametrize(("lowest", "sign", "power"), [(0, 1, 0.5), (1e-10, -1, -2)], ids=["infinite slope", "pole"])
def test_a_short_step_from_a_steep_bound_is_not_taken_for_a_solution(lowest, sign, power):
    class Steep(gs.Equilibrium):
        level = 2

        def states(self):
            return gs.Box(k=(1, 2))

        def controls(self, s):
            return {"l": (lowest, None)}

        def guess(self, s):
            return {"l": 0}

        def transition(self, s, u, shock):
            return {"k": s.k}

        def expectations(self, s, u, s_next, u_next):
            return {"k": s_next.k}

        def equations(self, s, u, E):
            return {"l": sign * (u.l**power - E.k)}

    k = np.array([1, 1.5, 2])
    np.testing.assert_allclose(gs.solve(Steep(), progress=False).policy(k=k)["l"], k ** (1 / power), rtol=1e-7)
