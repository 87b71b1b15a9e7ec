"""A Solution in Python, against the closed form of Brock and Mirman: c = (1 - alpha beta) z k^alpha."""

import json
import tempfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gridsolve as gs
from gridsolve.models import BrockMirman, Growth

ALPHA, BETA = 0.36, 0.95


def consumption(k, z):
    return (1 - ALPHA * BETA) * np.asarray(z) * np.asarray(k) ** ALPHA


@pytest.fixture(scope="module")
def exact():
    return gs.solve(BrockMirman())


@pytest.fixture(scope="module")
def growth():
    return gs.solve(Growth(sectors=2))


def test_states_broadcast_against_each_other(exact):
    k, z = np.linspace(0.05, 0.5, 7)[:, None], [0.9, 1.1]
    assert exact.policy(k=k, z=z)["c"] == pytest.approx(consumption(k, z), 1e-5)
    values = exact.value(k=k, z=z, t=50)
    assert values - values[0] == pytest.approx(np.log(k / k[0]) * ALPHA / (1 - ALPHA * BETA) + [0, 0], abs=1e-6)
    assert exact.value(k=0.05, z=1.1) == pytest.approx(values[0, 1], 1e-14)
    assert isinstance(exact.value(k=0.05, z=1.1), float)
    assert exact.policy(k=[], z=0.9)["c"].shape == (0,)


def test_a_vector_is_its_last_axis_or_its_columns(growth):
    both = growth.policy(k=[[1.0, 1.5], [2.0, 0.5]], theta=[0.95, 1.0], t=[2, 0])
    assert {name: array.shape for name, array in both.items()} == dict.fromkeys(("c", "l", "inv"), (2, 2))
    assert both["l"][0] == pytest.approx(growth.policy(k1=1, k2=1.5, theta1=0.95, theta2=1, t=2)["l"], 1e-9)
    assert both["l"][1] == pytest.approx(growth.policy(k=[2, 0.5], theta=[0.95, 1])["l"], 1e-9)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ({"k": [1, 1]}, "lacks `theta1`, `theta2`"),
        ({"k": [1, 1], "thetas": 1}, "Did you mean `theta`"),
        ({"k": [1, 1, 1], "theta": 1}, "one row of 2"),
        ({"k": [1, 1], "k2": 1, "theta": 1}, "`k2` is given twice"),
        ({"k": [[1, 1]] * 3, "theta": [[1, 1]] * 2}, "different numbers of points"),
        ({"k": [[1, 1], [1, np.nan]], "theta": 1}, r"Point \[1\]: `k2` is nan"),
        ({"k": 1, "theta": [[1, 1], [1, 1], [1, 0.97], [0.5, 1]]}, r"Point \[2\]: `theta2` .* 0.97 is not one of"),
        ({"k": 1, "theta": 1, "t": 3}, "whole number from 0 to 2"),
        ({"k": 1, "theta": 1, "t": 0.5}, "whole number from 0 to 2"),
        ({"k": "one", "theta": 1}, "must be a number"),
    ],
)
def test_a_wrong_point_is_refused(growth, states, message):
    with pytest.raises(gs.InputError, match=message):
        growth.policy(**states)


def test_a_point_outside_the_box_is_flagged(exact):
    with pytest.warns(UserWarning, match=r"1 of 2 points is outside the box.*k=0.6 is not in \[0.05, 0.5\]"):
        flagged = exact.value(k=[0.5, 0.6], z=0.9)
    assert (exact.value(k=[0.5, 0.6], z=0.9, extrapolate=True) == flagged).all()
    with pytest.warns(UserWarning, match="Row 1: k=0.6 is not in"):
        assert exact.evaluate({"k": [0.5, 0.6], "z": 0.9})["outside_box"].to_pylist() == [0, 1]


def test_tables_go_to_and_from_pandas_and_polars(exact):
    table = exact.simulate(5, paths=2)
    assert len(table.to_pandas()) == len(pl.from_arrow(table)) == 10
    for points in (table, table.to_pandas(), pl.from_arrow(table)):
        assert exact.evaluate(points)["c"].to_numpy() == pytest.approx(table["c"].to_numpy(), 1e-9)
    assert exact.evaluate(pd.DataFrame({"K": [0.2], "z": 0.9})).column_names == ["k", "z", "value", "c", "outside_box"]


def test_simulated_paths_follow_the_law_of_motion_and_the_chain(exact):
    table = exact.simulate(100, paths=50, seed=3, start={"k": np.linspace(0.1, 0.4, 50), "z": 0.9})
    path, t, k, z = (table[name].to_numpy().reshape(50, 100) for name in ("path", "t", "k", "z"))
    assert (np.arange(50) == path.T).all() and (t == np.arange(100)).all()
    assert (k[:, 0] == np.linspace(0.1, 0.4, 50)).all() and (z[:, 0] == 0.9).all()
    assert k[:, 1:] == pytest.approx(ALPHA * BETA * (z * k**ALPHA)[:, :-1], 1e-5)
    assert np.mean(z[:, 1:] == z[:, :-1]) == pytest.approx(0.9, abs=0.015)
    assert exact.simulate(30, seed=1) == exact.simulate(30, seed=1) != exact.simulate(30, seed=2)


def test_a_finite_horizon_ends_the_paths_and_is_checked_in_each_period(growth):
    assert growth.simulate(periods=200, seed=0)["t"].to_pylist() == [0, 1, 2]
    assert [period["t"] for period in growth.check(points=300)["periods"]] == [0, 1, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"periods": 0}, "`periods` must be"),
        ({"seed": -1}, "`seed` must be"),
        ({"periods": 10**7, "paths": 10**7}, "TB of memory"),
        ({"start": {"k": 9}}, "Start inside the box"),
        ({"start": {"k": [0.2, 0.3]}, "paths": 3}, "one for each of the 3 paths"),
    ],
)
def test_a_wrong_simulation_is_refused(exact, arguments, message):
    with pytest.raises(gs.InputError, match=message):
        exact.simulate(**arguments)


def test_a_check_measures_the_bellman_residual_off_the_grid():
    solution = gs.solve(BrockMirman(degree=5))
    check = solution.check(points=2000)
    # The same measure by brute force: maximise over a fine grid of next period's capital.
    k, saved, z = np.linspace(0.05, 0.5, 400), np.linspace(0.05, 0.5, 2001), np.array([[0.9], [1.1]])
    value, later = solution.value(k=k, z=z), [[0.9, 0.1], [0.1, 0.9]] @ solution.value(k=saved, z=z)
    best = (np.log(np.maximum((z * k**ALPHA)[..., None] - saved, 1e-9)) + BETA * later[:, None]).max(axis=2)
    errors = np.abs(best - value) / np.ptp(value)
    assert check["log10_error"] == pytest.approx(
        {"mean": np.log10(errors.mean()), "max": np.log10(errors.max())}, abs=0.1
    )
    assert check["outside_box"] == 0 and json.loads(json.dumps(check)) == check


def test_a_check_tells_which_bound_the_paths_pass():
    class Narrow(BrockMirman):
        degree = 6

        def states(self):
            return gs.Box(k=(0.05, 0.17)), super().states()[1]

    check = gs.solve(Narrow(), progress=False).check(points=1000)
    assert check["outside_box"] == check["states"]["k"]["above"] > 0.5 and check["states"]["k"]["below"] == 0
    assert "`k` is above the box" in str(check) and "Widen its upper bound" in str(check)


def test_a_run_with_no_folder_leaves_nothing_unless_it_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    solution = gs.solve(BrockMirman)
    assert solution.path is None and not list(tmp_path.iterdir())
    with pytest.raises(gs.SolveError, match="gridsolve resume"):
        gs.solve("brock-mirman", settings={"max_iterations": 2})
    [kept] = tmp_path.iterdir()
    assert gs.resume(kept, max_iterations=50).value(k=0.2, z=0.9) == solution.value(k=0.2, z=0.9)


def test_a_solution_can_be_saved_later_and_started_from(exact, tmp_path):
    exact.save(tmp_path / "run")
    assert gs.load(tmp_path / "run").value(k=0.2, z=0.9) == exact.value(k=0.2, z=0.9)
    gs.solve(BrockMirman(), tmp_path / "again", start_from=exact)
    assert gs.status(tmp_path / "again")["iterations"] < gs.status(tmp_path / "run")["iterations"]
